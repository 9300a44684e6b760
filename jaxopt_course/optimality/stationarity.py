"""When a method that uses gradients stops.

Short steps and a steady cost show that a method has run out of progress, not that it has
arrived. So these cheap tests, made on every trip, never declare success. They only hand the
point over to the review.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.method import Criterion, State, Verdict
from jaxopt_course.core.objective import Objective
from jaxopt_course.core.point import Point
from jaxopt_course.core.status import Reason, first_that_holds
from jaxopt_course.optimality.review import Evidence, review
from jaxopt_course.optimality.scales import (
    SETTLED,
    falls_forever,
    has_run_away,
    is_bad_start,
    relative_size,
)
from jaxopt_course.optimality.sensitivity import inverse_hessian

# Idle steps in a row before a review. Momentum and warm-up schedules idle for longer.
PATIENCE = 8
PATIENCE_WITHOUT_DESCENT = 100
MAX_REJECTIONS = 100


class Watch(NamedTuple):
    seen: Evidence
    start_size: Array
    record: Array  # The lowest optimality since the cost last changed.
    idle: Array  # Accepted steps in a row that achieved nothing.
    rejected: Array  # Rejected trials in a row.


@dataclass(frozen=True)
class Stationarity(Criterion):
    """A solution has a vanishing gradient and no direction in which the cost falls."""

    descends: bool
    is_damped: bool = False  # Whether the method wants a second, undamped try at a flat valley.

    def init(self, objective: Objective, x0: Array) -> Watch:
        unknown, zero = jnp.full((), jnp.inf, x0.dtype), jnp.int32(0)
        in_valley = jnp.bool(False) if self.is_damped else None
        vouched = jnp.bool(False) if objective.has_residuals else None
        seen = Evidence(
            unknown, jnp.abs(x0), jnp.zeros_like(unknown), unknown, unknown, in_valley, vouched
        )
        return Watch(seen, jnp.max(jnp.abs(x0)), unknown, zero, zero)

    def begin(
        self, objective: Objective, watch: Watch, state: State, tol: Array | None
    ) -> tuple[Watch, Array]:
        point, seen = state.point, watch.seen
        seen = seen._replace(
            start_value=jnp.where(seen.start_value == jnp.inf, point.value, seen.start_value),
            extent=jnp.maximum(seen.extent, jnp.abs(point.x)),
            vouched=objective.vouches_for(point),
        )
        watch = Watch(seen, watch.start_size, point.optimality, jnp.int32(0), jnp.int32(0))
        return watch, first_that_holds(
            (is_bad_start(point) & (seen.lowest_value < jnp.inf), Reason.EDGE_OF_DOMAIN),
            (is_bad_start(point), Reason.BAD_START),
            (falls_forever(point, watch.start_size, seen.start_value), Reason.FALLS_FOREVER),
            (point.optimality <= (0 if tol is None else tol), Reason.UNDER_REVIEW),
            otherwise=Reason.RUNNING,
        )

    def observe(
        self,
        objective: Objective,
        watch: Watch,
        before: Point,
        trial: Point,
        state: State,
        tol: Array | None,
    ) -> tuple[Watch, Array]:
        point, accepted, eps = state.point, jnp.asarray(state.accepted), objective.eps
        seen = watch.seen
        # While the cost keeps halving, a component that tends to zero is followed much further.
        halved = 2 * jnp.abs(point.value) < jnp.abs(before.value)
        floor = jnp.where(halved | ~accepted, eps * seen.extent, seen.extent)
        next_step = relative_size(state.trial - point.x, point.x, floor)
        negligible = next_step <= SETTLED * eps
        level = jnp.abs(point.value - before.value) <= before.noise
        stride = next_step if self.descends else relative_size(point.x - before.x, point.x, floor)
        idle = (stride <= SETTLED * eps) | (level & (point.optimality >= watch.record))

        unhindered = accepted & (watch.rejected == 0) & ~level
        obstacle = jnp.where(trial.value == -jnp.inf, trial.value, jnp.nan)
        obstacle = jnp.where(trial.is_finite, jnp.where(unhindered, 0, seen.obstacle), obstacle)
        climbed = not self.descends and point.value > seen.start_value + point.noise
        extent = jnp.where(climbed, seen.extent, jnp.maximum(seen.extent, jnp.abs(point.x)))
        vouched = objective.vouches_for(point)
        watch = watch._replace(
            seen=seen._replace(extent=extent, obstacle=obstacle, vouched=vouched),
            record=jnp.where(level, jnp.minimum(watch.record, point.optimality), point.optimality),
            idle=jnp.where(accepted, jnp.where(idle, watch.idle + 1, 0), watch.idle),
            rejected=jnp.where(accepted, 0, watch.rejected + 1),
        )

        done = point.optimality <= (0 if tol is None else tol)
        done |= watch.rejected >= MAX_REJECTIONS
        done |= watch.idle >= (PATIENCE if self.descends else PATIENCE_WITHOUT_DESCENT)
        if self.descends:
            done |= negligible
            if tol is None:  # With half the digits right, one Newton step supplies the rest.
                done |= accepted & level & (next_step <= eps**0.5)
        else:  # A momentum that turns round also makes a short step, but not a tiny gradient.
            done |= negligible & (point.optimality < eps**0.5 * before.optimality)
        diverged = not self.descends and climbed & (done | has_run_away(point.x, watch.start_size))
        return watch, first_that_holds(
            (falls_forever(point, watch.start_size, seen.start_value), Reason.FALLS_FOREVER),
            (diverged, Reason.DIVERGED),
            (done, Reason.UNDER_REVIEW),
            otherwise=Reason.RUNNING,
        )

    def review(
        self, objective: Objective, watch: Watch, point: Point, tol: Array | None
    ) -> Verdict:
        verdict = review(objective, point, watch.seen, tol, self.descends)
        return verdict._replace(watch=watch._replace(seen=verdict.watch))

    def reviews_when_spent(self, tol: Array | None) -> bool:
        """A method that can climb may reach the rounding floor and bounce off it for ever."""
        return not self.descends and tol is None

    def inverse_jacobian(self, objective: Objective, x: Array) -> Callable[[Array], Array]:
        return inverse_hessian(objective, x)
