"""A map T as a problem: the system T(x) − x = 0, whose points carry T(x) as their model."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.method import SelfStarting
from jaxopt_course.core.point import Point, largest_magnitude
from jaxopt_course.roots.equations import Equations
from jaxopt_course.tracing.flatten import as_vector


@dataclass(frozen=True, eq=False)
class Map(Equations):
    @staticmethod
    def adapt(output: Any) -> tuple[Array, dict[str, Any]]:
        return as_vector(output, "fun")[0], {}

    def image(self, x: Array) -> Array:
        return self.traced(x, self.data)[0]

    def output(self, x: Array) -> Array:
        return self.image(x) - x

    def report(self, x: Array) -> dict[str, Any]:
        image, fields = self.traced(x, self.data)
        return {**fields, "residuals": self.unflatten(image - x)}

    def evaluate(self, x: Array) -> Point:
        image = self.image(x)
        value = largest_magnitude(image - x)
        return Point(x, value, image - x, value, self.noise(jnp.max(jnp.abs(x))), image)


class FixedPointMethod(SelfStarting):
    entry_point: ClassVar[str] = "fixed_point"

    @property
    def descends(self) -> bool:
        """Even a contraction's residual can grow for a while, in any norm but its own."""
        return False
