"""What the criteria share that find a minimum from values alone."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.core.conditions import Conditions
from jaxopt_course.core.method import Criterion, P, W
from jaxopt_course.core.point import Point
from jaxopt_course.core.tolerances import LOOSE
from jaxopt_course.linalg.generic import generic_vector
from jaxopt_course.linalg.products import dot
from jaxopt_course.unconstrained.conditions import ZeroGradient


class FoundFromValues(Criterion[P, W]):
    """For a minimum that values alone have placed, to within its `optimality`."""

    conditions: ClassVar[Conditions] = ZeroGradient()

    def is_smooth(self, problem: P, point: Point) -> Array | bool:
        """Across a kink the slope changes as much over a short distance as over four times that."""
        x = point.x
        reach = jnp.maximum(LOOSE(problem.eps) * jnp.abs(x), 2 * point.optimality)
        step = problem.restrict(generic_vector(x) * reach)

        def slope(multiple: Array) -> Array:
            return dot(problem.gradient(problem.project(x + multiple * step)), step)

        slopes = lax.map(slope, jnp.array([-4, -1, 1, 4], step.dtype))
        near, far = slopes[2] - slopes[1], slopes[3] - slopes[0]
        is_inside = jnp.all(problem.project(x + 4 * step) == x + 4 * step)
        is_inside &= jnp.all(problem.project(x - 4 * step) == x - 4 * step)
        return ~(is_inside & (near > 0) & (near > far / 2))
