"""A map T as a problem: the system T(x) − x = 0, whose points carry T(x) as their output."""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.method import M, SelfStarting
from jaxopt_course.core.point import Point, largest_magnitude
from jaxopt_course.core.problem import Report
from jaxopt_course.roots.equations import Equations


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Map(Equations):
    def image(self, x: Array) -> Array:
        return self.call(x).vector

    def output(self, x: Array) -> Array:
        return self.image(x) - x

    def report(self, x: Array) -> Report:
        output = self.call(x)
        return Report(output.aux, self.unflatten(output.vector - x))

    def evaluate(self, x: Array) -> Point:
        image = self.image(x)
        value = largest_magnitude(image - x)
        return Point(x, value, image - x, value, self.noise(jnp.max(jnp.abs(x))), output=image)


class FixedPointMethod(SelfStarting[Map, M]):
    entry_point: ClassVar[str] = "fixed_point"

    @property
    def descends(self) -> bool:
        """Even a contraction's residual can grow for a while, in any norm but its own."""
        return False
