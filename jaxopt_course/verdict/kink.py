"""Whether a cost has a kink at a point, and what follows for a minimum found from values alone."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.conditions import Conditions
from jaxopt_course.core.method import Criterion, P, W
from jaxopt_course.core.point import Point
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.tolerances import HALF_DIGITS, LOOSE, SETTLED, STABLE
from jaxopt_course.linalg.generic import generic_vector
from jaxopt_course.linalg.products import norm
from jaxopt_course.verdict.minimum.conditions import ZeroGradient
from jaxopt_course.verdict.probes import probe

KINK_SAMPLES = 4


def has_kink(problem: Problem, x: Array, reach: Array, further: float) -> Array:
    """Across a move that is `further` times as long, a smooth gradient changes in proportion.

    Across a kink within `reach`, it changes about as much either way.
    """
    ends = _slopes(problem, x, reach * generic_vector(x), [1, -1, further, -further])
    return norm(ends[0] - ends[1]) > norm(ends[2] - ends[3]) / further**0.5


def has_slight_kink(problem: Problem, point: Point) -> Array:
    """Whether the gradient that Newton's method has left is due to a kink, and not to noise.

    Across moves of one to four steps, the gradient then changes by a fixed jump plus a multiple of
    the move. Noise follows no such line.
    """
    x = point.x
    step = HALF_DIGITS(problem.eps) * problem.restrict(jnp.abs(x)) * generic_vector(x)
    ends = _slopes(problem, x, step, [1, 2, 3, 4, -1, -2, -3, -4])
    changes = ends[:4] - ends[4:]
    jump = norm(2 * changes[0] - changes[1])
    is_on_line = norm(jnp.diff(changes, 2, axis=0).ravel()) < STABLE / 2 * jump
    is_beside = SETTLED * norm(step * point.gradient) < jump  # It is a smooth minimum near a kink.
    return is_on_line & (SETTLED * jump > norm(changes[0])) & ~is_beside


def _slopes(problem: Problem, x: Array, step: Array, multiples: list[float]) -> Array:
    """Each unknown's part in the slope along the step, at these multiples of it."""
    moves = jnp.outer(jnp.array(multiples, x.dtype), step)
    return probe(lambda x: step * problem.gradient(x), problem.project, x, moves)[1]


class FoundFromValues(Criterion[P, W]):
    """For a minimum that a method without derivatives has found, to within its `optimality`."""

    conditions: ClassVar[Conditions] = ZeroGradient()

    def is_smooth(self, problem: P, point: Point) -> Array | bool:
        x, further = point.x, 4
        reach = problem.restrict(jnp.maximum(LOOSE(problem.eps) * jnp.abs(x), 2 * point.optimality))
        room = jnp.minimum(x - problem.box.lower, problem.box.upper - x)
        is_inside = jnp.all(further * reach * jnp.abs(generic_vector(x)) <= room)
        return ~(is_inside & has_kink(problem, x, reach, further))
