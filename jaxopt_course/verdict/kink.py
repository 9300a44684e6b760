"""Whether a cost has a kink at a point, and what follows for a minimum found from values alone."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.core.conditions import Conditions
from jaxopt_course.core.method import Criterion, P, W
from jaxopt_course.core.point import Point
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.tolerances import LOOSE
from jaxopt_course.linalg.generic import generic_vector
from jaxopt_course.linalg.products import norm
from jaxopt_course.verdict.minimum.conditions import ZeroGradient

KINK_SAMPLES = 4


def has_kink(problem: Problem, x: Array, reach: Array, further: float) -> Array:
    """Across a move that is `further` times as long, a smooth gradient changes in proportion.

    Across a kink within `reach`, it changes about as much either way.
    """
    step = reach * generic_vector(x)

    def slopes(multiple: Array) -> Array:
        return step * problem.gradient(problem.project(x + multiple * step))

    ends = lax.map(slopes, jnp.array([1, -1, further, -further], x.dtype))
    return norm(ends[0] - ends[1]) > norm(ends[2] - ends[3]) / further**0.5


class FoundFromValues(Criterion[P, W]):
    """For a minimum that a method without derivatives has found, to within its `optimality`."""

    conditions: ClassVar[Conditions] = ZeroGradient()

    def is_smooth(self, problem: P, point: Point) -> Array | bool:
        x, further = point.x, 4
        reach = problem.restrict(jnp.maximum(LOOSE(problem.eps) * jnp.abs(x), 2 * point.optimality))
        room = jnp.minimum(x - problem.box.lower, problem.box.upper - x)
        is_inside = jnp.all(further * reach * jnp.abs(generic_vector(x)) <= room)
        return ~(is_inside & has_kink(problem, x, reach, further))
