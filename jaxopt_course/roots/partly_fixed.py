"""Equations in which some of the user's unknowns are fixed. A method sees only the others."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_course.core.problem import STATIC, Report
from jaxopt_course.roots.equations import Equations
from jaxopt_course.tracing.flatten import PyTree
from jaxopt_course.tracing.output import Output


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class PartlyFixed(Equations):
    start: list[Array]  # The leaves of the user's start, which has the fixed values.
    free: tuple[int, ...] = field(metadata=STATIC)  # The places of the others.

    @property
    def size(self) -> int:
        return len(self.free)

    def flatten(self, leaves: list[Array]) -> Array:
        return self.layout.flatten(leaves)[np.array(self.free)]

    def unflatten(self, x: Array) -> PyTree:
        """A row of a history that is NaN is so in the fixed unknowns too."""
        is_blank = x.ndim > 1 and jnp.all(jnp.isnan(x), axis=-1, keepdims=True)
        return self.layout.unflatten(jnp.where(is_blank, jnp.nan, self._whole(x)))

    def call(self, x: Array) -> Output:
        return self.function(self._whole(x))

    def report(self, x: Array) -> Report:
        return super().report(self._whole(x))

    def _whole(self, x: Array) -> Array:
        start = self.layout.flatten(self.start)
        start = jnp.broadcast_to(start, (*x.shape[:-1], start.size))
        return start.at[..., np.array(self.free)].set(x)
