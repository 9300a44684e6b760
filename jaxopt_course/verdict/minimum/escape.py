"""The way down from a saddle that has no negative curvature to show it.

Where two parts of a model are alike, as in a mixture that starts from zeros, the cost falls only
along a curved path that no straight probe follows. So x is displaced at random, and a few gradient
steps bring it back to the floor of the valley, with the step sizes of Barzilai and Borwein.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.core.point import largest_magnitude
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.trees import select
from jaxopt_course.linalg.generic import generic_vector
from jaxopt_course.linalg.products import dot, positive_or
from jaxopt_course.verdict.minimum.findings import Site

# The number of displacements, and of gradient steps after each.
TRIES, STEPS = 4, 32
# The first two go this share of each unknown's reach, and each later pair this share of the last.
SHARE = 1 / 4


class _Descent(NamedTuple):
    samples: Array
    move: Array  # From the point, in units of each unknown's reach.
    step: Array  # The one that led there.
    slope: Array  # Before that step.
    lowest_move: Array
    lowest_value: Array


def escape(problem: Problem, site: Site, level: Array, wanted: Array) -> tuple[Array, Array, Array]:
    """The lowest point found, whether it is below the `level`, and the number of samples."""
    point, watch = site.point, site.watch
    # By the Hessian's diagonal, a move of its reach changes the cost by its whole size.
    height = positive_or(jnp.abs(point.value) + watch.start_value - point.value, 1)
    reach = jnp.sqrt(height) / site.model.factor.scale
    reach = jnp.minimum(reach, jnp.maximum(largest_magnitude(watch.extent), jnp.min(reach)))

    def sample(now: _Descent) -> _Descent:
        trial = problem.evaluate(problem.project(point.x + reach * now.move))
        slope, k = reach * trial.gradient / height, now.samples + 1
        change = slope - now.slope
        size = jnp.abs(dot(now.step, change)) / dot(change, change)
        step = -slope * jnp.where(now.samples % STEPS == 0, SHARE, positive_or(size, SHARE))
        step *= jnp.minimum(1, SHARE / largest_magnitude(step))
        move = jnp.where(k % STEPS == 0, displacement(k // STEPS), now.move + step)
        is_lowest = trial.is_finite & (trial.value < now.lowest_value)
        lowest = select(is_lowest, (now.move, trial.value), (now.lowest_move, now.lowest_value))
        return _Descent(k, jnp.nan_to_num(move), step, slope, *lowest)

    def displacement(k: Array) -> Array:
        length = jnp.where(k % 2 == 0, 1, -1) * jnp.where(k < 2, SHARE, SHARE**2)
        return length.astype(reach.dtype) * generic_vector(reach)

    def goes_on(now: _Descent) -> Array:
        is_open = (now.lowest_value == level) | (now.samples % STEPS != 0)
        return wanted & is_open & (now.samples < TRIES * STEPS)

    zero, none = jnp.int32(0), jnp.zeros_like(reach)
    end = lax.while_loop(
        goes_on, sample, _Descent(zero, displacement(zero), none, none, none, level)
    )
    return problem.project(point.x + reach * end.lowest_move), end.lowest_value < level, end.samples
