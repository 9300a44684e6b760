"""Following a profile outward, to where it has risen by a given amount.

The root of the rise is nearly linear in the distance, so the secant method needs few solves. It is
kept within a bracket once there is one, and until then the distance grows by ever larger factors.

A solve that starts far off can end in the wrong basin or outside the cost's domain. So when a
bracket closes on a jump, its far end is solved again from close by before it is believed.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.core.status import Reason, Status, status_of
from jaxopt_course.core.tolerances import LOOSE, WORKING
from jaxopt_course.core.trees import select
from jaxopt_course.linalg.products import finite_part, positive_or
from jaxopt_course.statistics.profile import Profile

MOST_SOLVES = 80
# The secant step from a height this close to one is taken unchecked.
CLOSE = 2e-3
# A bracket has closed at this share of its distance.
NARROW = 1e-5
# A profile that falls by this share of the rise shows that the best fit was not the best.
LOWER = 0.01
# With no standard error to go by, the first distance is this share of the unknown.
BLIND = 0.01
# A model often has a pole where a parameter is zero, and a low profile again beyond it. So a search
# stops at this share of the way to zero before it goes past.
BEFORE_ZERO = 0.99
# An unknown is at zero already if it is within this share of the first distance.
AT_ZERO = 1e-3
# A point is clearly infeasible at this many times the accuracy that a method works to.
CLEAR = 8


class Sample(NamedTuple):
    distance: Array
    height: Array  # The root of the rise, as a share of that which is sought.


class Crossing(NamedTuple):
    end: Array  # NaN if none was found.
    is_sound: Array
    is_on_profile: Array  # It is neither a bound, nor infinite, nor the edge of the cost's domain.
    unknowns: Array  # At the last solve.


class _Search(NamedTuple):
    trial: Array
    last: Sample
    near: Array  # The greatest distance that is known to be inside.
    x: Array  # The solution there.
    trend: Array
    far: Array  # The least distance that seems to be outside.
    solves: Array
    is_done: Array
    found: Crossing


def find_crossing(
    profile: Profile,
    sign: Array,
    best: Array,
    lowest: Array,
    rise: Array,
    guess: Array,
    trend: Array,
) -> Crossing:
    """From the `best` x, whose cost is `lowest`. `guess` is the distance for a quadratic cost."""
    problem, centre = profile.problem, best[profile.index]
    bound = jnp.where(sign > 0, *problem.box[::-1])[profile.index]
    has_constraints = problem.shapes.constraints is not None
    if problem.bounded or has_constraints:
        # An unknown that rests on a bound or a constraint has an error of zero, up to rounding.
        reach = positive_or(profile.reach(best, rise), 0)
        guess = jnp.where(guess < LOOSE(problem.eps) * reach, reach, guess)
    room, first = jnp.abs(bound - centre), positive_or(guess, BLIND * positive_or(abs(centre), 1))
    horizon = (jnp.abs(centre) + first) / LOOSE(problem.eps)
    to_zero = jnp.where(jnp.abs(centre) > AT_ZERO * first, -BEFORE_ZERO * sign * centre, 0)
    resolution = 4 * problem.eps * jnp.abs(centre)

    def has_closed(near: Array, far: Array) -> Array:
        return (far - near <= NARROW * jnp.maximum(near, first) + resolution) & (far < jnp.inf)

    def advance(search: _Search) -> _Search:
        passes_zero = (search.near < to_zero) & (to_zero < search.trial)
        distance, last = jnp.where(passes_zero, to_zero, search.trial), search.last
        value = jnp.where(distance >= room, bound, centre + sign * distance)
        run = profile.solve(value, search.x, search.trend)
        point, status = run.best, status_of(run.reason)
        is_solved = (status == Status.CONVERGED) | (run.reason == Reason.NO_EFFECT)
        # Any feasible point bounds the profile from above, even if its solve has failed.
        is_defined = jnp.isfinite(point.value) & (point.dual is None or is_solved)
        is_undefined = ~jnp.isfinite(point.value) | (status == Status.INFEASIBLE)
        share, noise = (point.value - lowest) / rise, point.noise / rise
        height = jnp.where(is_defined, jnp.sqrt(jnp.maximum(share, 0)), jnp.inf)
        secant = distance + (1 - height) * (distance - last.distance) / (height - last.height)

        is_inside, is_second_look = height < 1, has_closed(search.near, search.far)
        near = jnp.where(is_inside, distance, search.near)
        far = jnp.where(is_inside, jnp.where(is_second_look, jnp.inf, search.far), distance)
        is_usable = (near <= secant) & (secant <= far)
        crosses = is_usable & (jnp.abs(height - 1) <= CLOSE + noise / 8)
        crosses &= jnp.abs(secant - distance) <= 8 * (CLOSE + noise) * distance
        is_open = is_inside & ((distance >= room) | (distance >= horizon))
        is_edge, is_lower = is_second_look & ~is_inside, is_defined & (share < -LOWER - noise)
        end = jnp.where(crosses, centre + sign * jnp.minimum(secant, room), jnp.nan)
        end = jnp.where(is_edge & ~crosses, centre + sign * near, end)
        end = jnp.where(is_lower, jnp.nan, jnp.where(is_open & ~crosses, bound, end))
        is_sound = ~jnp.isnan(end) & (is_solved | is_inside & ~crosses | is_undefined)

        further = jnp.fmin(
            jnp.where(secant > distance, secant, jnp.inf), distance * 2.0 ** (search.solves + 2)
        )
        converges = is_usable & (jnp.abs(height - 1) < jnp.abs(last.height - 1) / 2)
        between = jnp.where(near > 0, jnp.sqrt(near) * jnp.sqrt(far), far / 4)
        trial = jnp.where(far == jnp.inf, further, jnp.where(converges, secant, between))
        trial = jnp.where(passes_zero & is_inside, search.trial, trial)
        # A solve stalls where constraints are missed by less than the accuracy that it works to.
        margin = CLEAR * WORKING(problem.eps) * jnp.fmax(abs(value), first)
        beyond = far + margin if has_constraints else far
        moved = finite_part((point.x - search.x) / (value - search.x[profile.index]))
        return _Search(
            jnp.minimum(jnp.where(has_closed(near, far), beyond, trial), room),
            select(is_defined, Sample(distance, height), last),
            near,
            *select(is_inside, (point.x, moved), (search.x, search.trend)),
            far,
            search.solves + 1,
            crosses | is_open | is_edge | is_lower,
            Crossing(end, is_sound, crosses, point.unknowns),
        )

    zero, can_start = jnp.zeros_like(centre), jnp.isfinite(lowest + rise)
    is_pinned = can_start & ((room == 0) | ((rise == 0) & (guess == 0)))
    unknowns = (
        profile.plan.quiet_loop(profile.held_at(centre), profile.limits).prepare(best).best.unknowns
    )
    at_centre = Crossing(
        jnp.where(is_pinned, centre, jnp.nan), is_pinned, jnp.bool(False), unknowns
    )
    start = _Search(
        jnp.minimum(first, room), Sample(zero, zero), zero, best, trend, zero + jnp.inf, zero,
        is_pinned | ~can_start, at_centre,
    )  # fmt: skip
    return lax.while_loop(lambda s: ~s.is_done & (s.solves < MOST_SOLVES), advance, start).found
