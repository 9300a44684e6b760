"""The way down from a saddle that has no negative curvature to show it.

Where two parts of a model are alike, as in a mixture that starts from zeros, the cost falls only
along a curved path that no straight probe follows. So x is displaced in a generic direction, and a
few gradient steps bring it back to the floor of the valley. They have the step sizes of Barzilai
and Borwein.

A cost with a symmetry has a singular Hessian at every minimum, and would spend all these samples in
vain. So the test in `valley` comes first. It shares the loop, so that the cost is compiled once.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.core.problem import Problem
from jaxopt_course.core.trees import select
from jaxopt_course.linalg.generic import generic_vector
from jaxopt_course.linalg.products import dot, finite_part, positive_or
from jaxopt_course.verdict.minimum.findings import Site, is_zero
from jaxopt_course.verdict.minimum.valley import valley_at

# The number of displacements, each in another direction, and of the gradient steps after each.
ATTEMPTS, STEPS = 6, 32
# A displacement, and the longest step, is this share of each unknown's reach.
SHARE = 1 / 4
# The second pair of displacements aims at this share of the cost, or at its decrease if that is
# less. The third pair is shorter again by this factor, and is also kept to the sizes of x.
LOWER = 1 / 16
# An unknown has no curvature to go by if its reach would be this many times its size.
FLAT = 100


class _Descent(NamedTuple):
    samples: Array
    place: Array  # Among the steps of all the attempts. It is negative during the valley's test.
    x: Array  # The last sample.
    value: Array
    slope: Array  # The gradient there, in units of each unknown's reach.
    size: Array  # Of the next step against it. The valley's test keeps its last error here.


def escape(problem: Problem, site: Site, level: Array, wanted: Array) -> tuple[Array, Array, Array]:
    """The last sample, whether it is below the `level`, and the number of samples."""
    point, watch = site.point, site.watch
    height = positive_or(jnp.abs(point.value), 1)
    # By the Hessian's diagonal, a move of its reach changes the cost by about that height.
    longest = jnp.sqrt(height) / site.model.factor.scale
    typical = jnp.maximum(jnp.maximum(watch.extent, jnp.abs(point.x)), jnp.min(longest))
    fall = positive_or((watch.start_value - point.value) / height, 1)
    shorter = jnp.sqrt(jnp.minimum(fall, LOWER))
    # A cost of zero is the least that a fit can have, and nearly always the least of any other.
    attempts = jnp.where(is_zero(site), 0 if problem.has_residuals else 2, ATTEMPTS)
    valley = valley_at(problem, site, site.model.diagonal * (FLAT * typical) ** 2 > height)

    def is_lower(value: Array) -> Array:
        return (value < level) & (value > -jnp.inf)

    def sample(now: _Descent) -> _Descent:
        attempt, k = (f(jnp.abs(now.place), jnp.int32(STEPS)) for f in (lax.div, lax.rem))
        reach = jnp.where(longest > jnp.where(attempt < 4, FLAT, 1) * typical, typical, longest)
        share = SHARE * jnp.where(attempt < 2, 1, jnp.where(attempt < 4, shorter, LOWER * shorter))
        step = jnp.clip(-now.size * now.slope, -share, share)
        move = reach * jnp.where(k == 0, share * generic_vector(reach, attempt), step)
        if valley:
            along, error = valley.move(k == 0, reach, now.slope * height / reach)
            move = jnp.where(now.place < 0, along, move)
        x = jnp.where(k == 0, point.x, now.x) + move
        trial = problem.evaluate(problem.project(x))
        slope = finite_part(reach * trial.gradient / height)
        change = slope - now.slope
        size = positive_or((k > 0) * jnp.abs(dot(step, change)) / dot(change, change), SHARE)
        place = now.place + 1
        if valley:
            converges = trial.is_finite & jnp.all(trial.x == x) & (error <= now.size / 2)
            is_floor = (error <= valley.rounding) & (now.value <= point.value + site.margin)
            following = jnp.where(is_floor, ATTEMPTS * STEPS, jnp.where(converges, place, 0))
            place, size = select(now.place < 0, (following, error), (place, size))
        return _Descent(now.samples + 1, place, trial.x, trial.value, slope, size)

    def goes_on(now: _Descent) -> Array:
        return wanted & ~is_lower(now.value) & (jnp.maximum(now.place, 0) < attempts * STEPS)

    zero, unknown = jnp.int32(0), jnp.full_like(height, jnp.inf)
    first = jnp.where(valley.can_tell, -STEPS, zero) if valley else zero
    start = _Descent(zero, first, point.x, unknown, jnp.zeros_like(point.x), unknown)
    end = lax.while_loop(goes_on, sample, start)
    return end.x, is_lower(end.value), end.samples
