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
from jaxopt_course.verdict.minimum.valley import Progress, valley_at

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
    steps: Array  # Of all the attempts together.
    x: Array  # The last sample.
    slope: Array  # The gradient there, in units of each unknown's reach.
    size: Array  # Of the next step against it.
    is_lower: Array
    test: Progress | None  # Of the valley.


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
    is_curved = site.model.diagonal * (FLAT * typical) ** 2 > height
    valley = valley_at(problem, site, longest, is_curved)

    def sample(now: _Descent) -> _Descent:
        attempt, k = (f(now.steps, jnp.int32(STEPS)) for f in (lax.div, lax.rem))
        reach = jnp.where(longest > jnp.where(attempt < 4, FLAT, 1) * typical, typical, longest)
        share = SHARE * jnp.where(attempt < 2, 1, jnp.where(attempt < 4, shorter, LOWER * shorter))
        step = jnp.clip(-now.size * now.slope, -share, share)
        displaced = point.x + reach * share * generic_vector(reach, attempt)
        x, steps, test = jnp.where(k == 0, displaced, now.x + reach * step), now.steps + 1, now.test
        if valley and test:
            in_valley, error = valley.next_sample(test)
            x, steps = select(test.is_running, (in_valley, now.steps), (x, steps))

        trial = problem.roughly().evaluate(problem.project(x))
        if valley and test:
            test = select(test.is_running, valley.after(test, x, error, trial, now.samples), test)
        slope = finite_part(reach * trial.gradient / height)
        change = slope - now.slope
        size = positive_or((k > 0) * jnp.abs(dot(step, change)) / dot(change, change), SHARE)
        is_lower = (trial.value < level) & (trial.value > -jnp.inf)
        return _Descent(now.samples + 1, steps, trial.x, slope, size, is_lower, test)

    def goes_on(now: _Descent) -> Array:
        is_decided = now.is_lower | (now.test is not None and now.test.is_level)
        return wanted & ~is_decided & (now.steps < attempts * STEPS)

    zero, test = jnp.int32(0), valley.first if valley else None
    start = _Descent(zero, zero, point.x, jnp.zeros_like(point.x), height, jnp.bool(False), test)
    end = lax.while_loop(goes_on, sample, start)
    return end.x, end.is_lower, end.samples
