"""The joint confidence region of two unknowns, cut into slices.

The region is where the cost, minimised over the other unknowns, has risen by less than a given
amount. Its extent in the first unknown is that one's profile interval for this rise. With the first
held at a value inside, the slice is the second's profile interval for what is left of the rise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_course.core.loop import Limits
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.result import Result
from jaxopt_course.core.status import Status, status_of
from jaxopt_course.engine.plan import Plan
from jaxopt_course.statistics.crossing import Crossing, find_crossing
from jaxopt_course.statistics.profile import Profile, trend_of

# The slices on each side of the best fit. They crowd toward the end, where the outline turns.
SLICES = 40
# A side that never closes is followed to this multiple of the distance for a quadratic cost.
OPEN_REACH = 4
# The last slice is this share of the way to the end, so that some of the rise is left.
LAST = 1 - 1e-4
# A slice that is outside by no more than this share of the rise is the region's tip.
SLIGHT = 1e-2


class Outline(NamedTuple):
    """Each array has a row for each side of the best fit, with its slices from the centre out."""

    places: Array  # The first unknown.
    ends: Array  # The second's lower and upper ends, along a last axis. They may be infinite.
    is_sound: Array
    is_open: Array  # For each side, whether the region goes on beyond its last slice.


def rise_for(best: Result, level: float) -> float:
    """By χ² with two degrees of freedom or, with errors from the scatter, by the F-test."""
    assert best._spread is not None
    freedom, known = float(best._spread.freedom), -np.log1p(-level)
    share = known if freedom == np.inf else freedom / 2 * np.expm1(2 * known / freedom)
    return float(best._spread.unit) * share


def find_outline(
    plan: Plan, best: Result, problem: Problem, limits: Limits, pair: Array, rise: Array
) -> Outline:
    assert best._spread is not None and best.covariance is not None
    (i, j), x, covariance = pair, problem.flatten(jax.tree.leaves(best.x)), best.covariance
    first, trend = Profile(plan, problem, limits, i), trend_of(covariance, i)
    given_first = covariance - jnp.outer(trend, covariance[i])
    signs, per_rise = jnp.array([-1, 1], x.dtype), 2 / best._spread.unit
    reach = jnp.sqrt(per_rise * rise * covariance[i, i])

    def one_slice(near: Array, place: Array) -> tuple[Array, tuple[Array, Array]]:
        run = first.solve(place, near, trend)
        centre, left = run.best, best.fun + rise - run.best.value
        second = Profile(plan, first.held_at(place), limits, j)
        guess = jnp.sqrt(per_rise * left * given_first[j, j])

        def one_end(sign: Array) -> Crossing:
            lowest = jnp.where(left > 0, centre.value, jnp.nan)
            along = trend_of(given_first, j)
            return find_crossing(second, sign, centre.x, lowest, left, guess, along)

        found, is_solved = lax.map(one_end, signs), status_of(run.reason) == Status.CONVERGED
        ends = jnp.where(
            left > 0, found.end, jnp.where(left > -SLIGHT * rise, centre.x[j], jnp.nan)
        )
        is_sound = is_solved & (jnp.all(found.is_sound) | (left <= 0))
        return jnp.where(is_solved, centre.x, near), (ends, is_sound)

    def one_side(sign: Array) -> Outline:
        found = find_crossing(first, sign, x, best.fun, rise, reach, trend)
        is_open = ~jnp.isfinite(found.end)
        length = jnp.where(is_open, sign * OPEN_REACH * reach, found.end - x[i])
        shares = LAST * np.sin(np.linspace(0, np.pi / 2, SLICES))
        places = x[i] + length * shares.astype(x.dtype)
        ends, is_sound = lax.scan(one_slice, x, places)[1]
        return Outline(places, ends, is_sound & found.is_sound, is_open)

    return lax.map(one_side, signs)
