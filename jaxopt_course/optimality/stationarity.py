"""When a method that uses gradients stops, and whether it has then succeeded.

Short steps and a steady cost show that a method has run out of progress, not that it has
arrived. So the cheap tests on each trip only hand the point over to a review, which asks the
cost's exact second derivatives:

1. Does Newton's step still improve the point? Then the solve goes on from there.
2. If not, is that because the step, or the decrease that it promises, is lost in rounding?
   If so the point is stationary, and otherwise the solve has stalled.
3. Does the cost fall along the direction of least curvature? Then the point is a saddle or a
   maximum, and the solve goes on from the lower point.

Every test compares like with like, so none depends on the units of x or f.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.method import Criterion, State, Verdict
from jaxopt_course.core.objective import ROUNDINGS, Objective
from jaxopt_course.core.point import Point
from jaxopt_course.core.status import Reason, first_that_holds
from jaxopt_course.core.trees import select
from jaxopt_course.linalg.products import dot
from jaxopt_course.optimality.curvature import Quadratic, quadratic_model
from jaxopt_course.optimality.probes import try_newton_step, walk_weakest_direction
from jaxopt_course.optimality.scales import (
    NEGLIGIBLE,
    falls_forever,
    has_run_away,
    is_bad_start,
    relative_size,
    typical_magnitudes,
)
from jaxopt_course.optimality.sensitivity import inverse_hessian

# Idle steps in a row before a review. Momentum and warm-up schedules idle for longer.
PATIENCE = 8
PATIENCE_WITHOUT_DESCENT = 100
MAX_REJECTIONS = 100
# The error that may remain after the last Newton step, in roundings of x.
SETTLED = 64


class Watch(NamedTuple):
    start_value: Array
    start_size: Array
    extent: Array  # The largest magnitude that each component of x has had.
    record: Array  # The lowest optimality since the cost last changed.
    idle: Array  # Accepted steps in a row that achieved nothing.
    rejected: Array  # Rejected trials in a row.
    obstacle: Array  # The value at the latest trial that was not finite, or zero.
    reviewed_value: Array  # The lowest at any review.
    reviewed_promise: Array  # The least decrease that Newton's step promised at any review.


@dataclass(frozen=True)
class Stationarity(Criterion):
    """A solution has a vanishing gradient and no direction in which the cost falls.

    A method that does not descend (a fixed step, an optax optimiser) is shown as it is: the
    review corrects its last digits, but does not carry it off a saddle or out of a stall.
    """

    descends: bool

    def init(self, x0: Array) -> Watch:
        unknown, zero = jnp.full((), jnp.inf, x0.dtype), jnp.int32(0)
        size = jnp.max(jnp.abs(x0))
        return Watch(
            unknown, size, jnp.abs(x0), unknown, zero, zero, jnp.zeros_like(size), unknown, unknown
        )

    def begin(
        self, objective: Objective, watch: Watch, state: State, tol: Array | None
    ) -> tuple[Watch, Array]:
        point = state.point
        watch = watch._replace(
            start_value=jnp.where(watch.start_value == jnp.inf, point.value, watch.start_value),
            extent=jnp.maximum(watch.extent, jnp.abs(point.x)),
            record=point.optimality,
            idle=jnp.int32(0),
            rejected=jnp.int32(0),
        )
        return watch, first_that_holds(
            (is_bad_start(point), Reason.BAD_START),
            (falls_forever(point, watch.start_size, watch.start_value), Reason.FALLS_FOREVER),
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
        # While the cost keeps halving, a component that tends to zero is followed much further.
        halved = 2 * jnp.abs(point.value) < jnp.abs(before.value)
        floor = jnp.where(halved | ~accepted, eps * watch.extent, watch.extent)
        next_step = relative_size(state.trial - point.x, point.x, floor)
        negligible = next_step <= NEGLIGIBLE * eps
        level = jnp.abs(point.value - before.value) <= before.noise
        idle = negligible | (level & (point.optimality >= watch.record))
        watch = watch._replace(
            extent=jnp.maximum(watch.extent, jnp.abs(point.x)),
            record=jnp.where(level, jnp.minimum(watch.record, point.optimality), point.optimality),
            idle=jnp.where(accepted, jnp.where(idle, watch.idle + 1, 0), watch.idle),
            rejected=jnp.where(accepted, 0, watch.rejected + 1),
            obstacle=jnp.where(
                trial.is_finite,
                jnp.where(accepted & (watch.rejected == 0) & ~level, 0, watch.obstacle),
                jnp.where(trial.value == -jnp.inf, trial.value, jnp.nan),
            ),
        )

        done = point.optimality <= (0 if tol is None else tol)
        done |= watch.rejected >= MAX_REJECTIONS
        done |= watch.idle >= (PATIENCE if self.descends else PATIENCE_WITHOUT_DESCENT)
        if self.descends:
            done |= negligible
            if tol is None:  # With half the digits right, one Newton step supplies the rest.
                done |= accepted & level & (next_step <= eps**0.5)
        diverged = not self.descends and has_run_away(point.x, watch.start_size)
        return watch, first_that_holds(
            (falls_forever(point, watch.start_size, watch.start_value), Reason.FALLS_FOREVER),
            (diverged, Reason.DIVERGED),
            (done, Reason.UNDER_REVIEW),
            otherwise=Reason.RUNNING,
        )

    def review(
        self, objective: Objective, watch: Watch, point: Point, tol: Array | None
    ) -> Verdict:
        eps = objective.eps
        typical = typical_magnitudes(watch.extent)
        met = jnp.bool(False) if tol is None else point.optimality <= tol
        model = quadratic_model(objective, point.x, point.gradient, typical, ~met)
        # A cost whose terms cancel, such as an expanded square, can be this far off.
        rounding = eps * dot(model.stiffness, jnp.abs(point.x))

        ceiling = jnp.minimum(point.value + point.noise + rounding, watch.start_value)
        wanted = ~met & jnp.any(model.step != 0)
        if not self.descends:
            wanted &= jnp.all(jnp.abs(model.step) <= eps**0.25 * typical)
        newton = try_newton_step(objective, point, model.step, ceiling, wanted)
        # Among rounding errors some step always looks better, so a move must also set a record.
        promised = -dot(point.gradient, model.step) / 2
        moved = newton.fell & (newton.point.value < watch.reviewed_value)
        moved |= newton.flattened & (promised < watch.reviewed_promise / 2)
        reached = select(moved, newton.point, point)

        size = relative_size(model.step, point.x, eps * watch.extent)
        settled = (size <= NEGLIGIBLE * eps) | _is_zero_but_for_rounding(point, model, watch, eps)
        settled |= (
            newton.flattened & (size <= eps**0.5) & (newton.slope_ratio * size <= SETTLED * eps)
        )
        at_floor = settled | _is_lost_in_rounding(point, model, newton.noise, watch.extent, eps)
        if tol is None:
            arrived, goes_on = at_floor, moved & ~settled
        else:
            arrived = reached.optimality <= tol
            goes_on = moved & ~arrived & (~settled | (reached.optimality < point.optimality))

        walk = walk_weakest_direction(objective, reached, model, rounding, ~goes_on)
        escapes = walk.distance != 0
        never_varied = (reached.value >= watch.start_value) & (model.curvature == 0)
        never_varied &= jnp.all(model.stiffness == 0)
        if self.descends:  # The restart evaluates the rest of this point.
            beyond = reached._replace(x=reached.x + walk.distance * model.weakest)
            reached = select(escapes, beyond, reached)

        reason = first_that_holds(
            (goes_on & newton.fell & self.descends, Reason.RUNNING),
            (goes_on, Reason.UNDER_REVIEW),
            (escapes & self.descends, Reason.RUNNING),
            (escapes & arrived, Reason.NOT_A_MINIMUM),
            (~escapes & ~walk.rose & (model.indefinite | never_varied), Reason.PLATEAU),
            (arrived, Reason.ROUNDING_FLOOR if tol is None else Reason.TOLERANCE_MET),
            (at_floor, Reason.TOLERANCE_TOO_TIGHT),
            (watch.obstacle == -jnp.inf, Reason.FALLS_FOREVER),
            (jnp.isnan(watch.obstacle), Reason.EDGE_OF_DOMAIN),
            otherwise=Reason.NO_PROGRESS,
        )
        watch = watch._replace(
            reviewed_value=jnp.minimum(
                watch.reviewed_value, jnp.minimum(point.value, reached.value)
            ),
            reviewed_promise=jnp.where(
                escapes, jnp.inf, jnp.minimum(watch.reviewed_promise, promised)
            ),
        )
        return Verdict(reached, reason, newton.evaluations + walk.evaluations, watch)

    def inverse_jacobian(self, objective: Objective, x: Array) -> Callable[[Array], Array]:
        return inverse_hessian(objective, x)


def _is_zero_but_for_rounding(point: Point, model: Quadratic, watch: Watch, eps: float) -> Array:
    """Whether Newton's step would only chase components that tend to zero.

    Those can improve for ever. The step must be below the rounding of their earlier size and,
    since a far start makes that generous, worth no more than the rounding of x now.
    """
    promised = -dot(point.gradient, model.step) / 2
    is_worthless = promised <= (NEGLIGIBLE * eps) ** 2 * dot(model.stiffness, jnp.abs(point.x))
    is_worthless |= jnp.all(jnp.abs(point.gradient) <= NEGLIGIBLE * eps * model.stiffness)
    return is_worthless & jnp.all(jnp.abs(model.step) <= ROUNDINGS * eps * watch.extent)


def _is_lost_in_rounding(
    point: Point, model: Quadratic, noise: Array, extent: Array, eps: float
) -> Array:
    """Whether rounding explains why Newton's step brought no improvement."""
    promised = -dot(point.gradient, model.step) / 2
    blur = eps**0.5 * jnp.abs(point.x) + ROUNDINGS * eps * extent
    return (
        (jnp.abs(promised) <= noise)
        | jnp.all(jnp.abs(model.step) <= blur)
        | jnp.all(jnp.abs(point.gradient) <= NEGLIGIBLE * eps * model.stiffness)
    )
