"""Bounds at which the cost has no slope, as x·log x has none at zero.

The solution is then inside the bound, however near. So the bound is dropped, the unknown's size is
its distance from the bound, and Newton's step is taken in the logarithm of that distance.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_course.constrained.problem import Constrained
from jaxopt_course.core.bounds import Box
from jaxopt_course.core.point import Point

# Only a cost with one of these operations can be steep.
STEEP = frozenset({"log", "log1p", "sqrt", "rsqrt", "pow", "div"})
# One step lengthens a distance by at most e to this power.
MOST_GROWTH = 3


class SteepBounds(NamedTuple):
    bound: Array  # For each unknown, such a bound if one has been met, and otherwise NaN.

    @staticmethod
    def are_possible(problem: Constrained) -> bool:
        return problem.bounded and bool(problem.program.primitives & STEEP)

    def with_those_at(self, problem: Constrained, point: Point) -> "SteepBounds":
        is_on_bound = (point.x == problem.box.lower) | (point.x == problem.box.upper)
        is_steep = is_on_bound & ~problem.is_frozen & ~jnp.isfinite(point.gradient)
        return SteepBounds(jnp.where(is_steep, point.x, self.bound))

    @property
    def number(self) -> Array:
        return jnp.sum(~jnp.isnan(self.bound))

    def dropped_from(self, problem: Constrained) -> Constrained:
        lower, upper = problem.box
        lower = jnp.where(lower == self.bound, -jnp.inf, lower)
        return problem.within(Box(lower, jnp.where(upper == self.bound, jnp.inf, upper)))

    def sizes(self, x: Array, usual: Array) -> Array:
        return jnp.where(jnp.isnan(self.bound), usual, jnp.abs(x - self.bound))

    def bent(self, x: Array, target: Array) -> Array:
        """The end of the step from x toward a target. It never reaches the bound."""
        growth = jnp.minimum((target - x) / (x - self.bound), MOST_GROWTH)
        return jnp.where(
            jnp.isnan(self.bound), target, self.bound + (x - self.bound) * jnp.exp(growth)
        )
