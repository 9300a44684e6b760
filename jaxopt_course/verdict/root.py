"""When a search for a root stops, and whether it has then found one.

A method also comes to rest at a minimum of ‖F‖, at a pole or a jump, and far out along an
asymptote. A point is a root only if each residual is within its own rounding error, and that
error is measured: F is sampled on two short lines that lead away from the point. Third
differences along a line cancel the smooth part of F, and leave the rounding.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.core.method import Criterion, State, Verdict
from jaxopt_course.core.objective import Objective
from jaxopt_course.core.point import Point
from jaxopt_course.core.status import Reason, first_that_holds
from jaxopt_course.core.tolerances import HALF_DIGITS, NEARBY, NEGLIGIBLE, SETTLED
from jaxopt_course.linalg.generic import generic_vector
from jaxopt_course.linalg.magnitudes import relative_size, typical_magnitudes, working_size
from jaxopt_course.linalg.products import finite_part
from jaxopt_course.roots.jacobian import inverse_jacobian
from jaxopt_course.verdict.runaway import has_run_away, is_bad_start

SAMPLES_PER_LINE = 8
# A residual may be this many times its measured rounding error.
MARGIN = 8
# A far sample is this share of the size of x away.
FAR = 1 / 16
# Trials without lowering the residual by a hundredth, before a review.
PATIENCE = 200


class Watch(NamedTuple):
    start_size: Array
    extent: Array  # The largest magnitude that each component of x has had.
    first: Array  # The residual's norm at the start.
    least: Array  # Its least value above zero.
    record: Array  # Its value when it last fell by a hundredth.
    idle: Array  # Trials since then.
    stride: Array  # The relative size of the last step.
    reviewed: Array  # Its value when the method last started.


@dataclass(frozen=True)
class Vanishing(Criterion):
    descends: bool = True

    def init(self, objective: Objective, x0: Array) -> Watch:
        unknown = jnp.full((), jnp.inf, x0.dtype)
        size = jnp.abs(x0)
        return Watch(jnp.max(size), size, unknown, unknown, unknown, jnp.int32(0), unknown, unknown)

    def begin(
        self, objective: Objective, watch: Watch, state: State, tol: Array | None
    ) -> tuple[Watch, Array]:
        point = state.point
        first = jnp.where(jnp.isinf(watch.first), point.value, watch.first)
        watch = watch._replace(
            first=first, record=point.value, idle=jnp.int32(0), reviewed=point.value
        )
        return watch, first_that_holds(
            (self._cannot_start(point), Reason.BAD_START),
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
        point, eps = state.point, objective.eps
        floor = eps * typical_magnitudes(watch.extent)
        stride = relative_size(point.x - before.x, point.x, floor)
        gains = point.value < 0.99 * watch.record
        watch = watch._replace(
            extent=jnp.maximum(watch.extent, jnp.abs(point.x)),
            least=jnp.where(point.value > 0, jnp.minimum(watch.least, point.value), watch.least),
            record=jnp.where(gains, point.value, watch.record),
            idle=jnp.where(gains, 0, watch.idle + 1),
            stride=jnp.where(state.accepted, stride, watch.stride),
        )
        done = point.optimality <= (0 if tol is None else tol)
        done |= self._is_finished(
            watch, state, lambda step: relative_size(step, point.x, floor) / eps
        )
        return watch, first_that_holds((done, Reason.UNDER_REVIEW), otherwise=Reason.RUNNING)

    def review(
        self, objective: Objective, watch: Watch, point: Point, tol: Array | None
    ) -> Verdict:
        is_root, is_flat = _examine(objective, point.x, watch.extent)
        # Steps toward a root shrink with the residual. Along an asymptote they do not.
        faded = is_flat & (watch.least < HALF_DIGITS(objective.eps) * watch.first)
        faded &= watch.stride > NEARBY(objective.eps) / 4
        faded &= jnp.max(jnp.abs(point.x)) > watch.start_size
        ran_away = has_run_away(point.x, watch.start_size)
        reason = first_that_holds(
            (tol is not None and point.optimality <= tol, Reason.TOLERANCE_MET),
            (faded | (ran_away & ~is_root), Reason.ASYMPTOTE),
            (is_root, Reason.ROUNDING_FLOOR if tol is None else Reason.TOLERANCE_TOO_TIGHT),
            otherwise=self._without_a_root(watch, point),
        )
        return Verdict(point, reason, jnp.int32(2 * SAMPLES_PER_LINE + 4), watch)

    def condition(self, objective: Objective, x: Array) -> Array:
        return objective.output(x)

    def inverse_jacobian(self, objective: Any, x: Array) -> Callable[[Array], Array]:
        return inverse_jacobian(objective, x)

    def _cannot_start(self, point: Point) -> Array:
        return is_bad_start(point)

    def _is_finished(
        self, watch: Watch, state: State, roundings: Callable[[Array], Array]
    ) -> Array:
        # A last step of a few roundings is still tried, since it may land on an exact zero.
        limit = jnp.where(state.accepted & (watch.idle == 0), 0.25, NEGLIGIBLE)
        limit = jnp.where(watch.idle >= 3, SETTLED**2, limit)
        is_still = roundings(state.trial - state.point.x) <= limit
        # In a large system, rounding nearly always offers some step that helps a little.
        step, size = (jnp.max(jnp.abs(v)) for v in (state.trial - state.point.x, state.point.x))
        is_slight = step <= SETTLED * jnp.finfo(size.dtype).eps * size
        is_still |= state.accepted & (watch.idle > 0) & is_slight
        is_lost = has_run_away(state.point.x, watch.start_size)
        return is_still | is_lost | (watch.idle >= PATIENCE)

    def _without_a_root(self, watch: Watch, point: Point) -> Array:
        """A method that is still making headway starts again, with a fresh model and weights."""
        goes_on = self.descends & (point.value < watch.reviewed / 2)
        return first_that_holds((goes_on, Reason.RUNNING), otherwise=Reason.NOT_A_ROOT)


@dataclass(frozen=True)
class SignChange(Vanishing):
    """For a method whose memory is an `Interval`. An infinite residual still has a sign."""

    def observe(
        self,
        objective: Objective,
        watch: Watch,
        before: Point,
        trial: Point,
        state: State,
        tol: Array | None,
    ) -> tuple[Watch, Array]:
        watch = watch._replace(extent=jnp.maximum(watch.extent, jnp.abs(trial.x)))
        watch, reason = super().observe(objective, watch, before, trial, state, tol)
        lower = objective.box.lower[0]
        tried_both = (trial.x[0] == lower) | (before.x[0] == lower)
        return watch, first_that_holds(
            (jnp.isnan(trial.value) | jnp.isinf(trial.x[0]), Reason.UNDEFINED_INSIDE),
            (tried_both & ~state.memory.has_sign_change, Reason.SAME_SIGN),
            otherwise=reason,
        )

    def _cannot_start(self, point: Point) -> Array:
        return jnp.isnan(point.value) | ~jnp.isfinite(point.x[0])

    def _is_finished(
        self, watch: Watch, state: State, roundings: Callable[[Array], Array]
    ) -> Array:
        width = roundings(state.memory.other.x - state.point.x)
        return state.memory.has_sign_change & (width <= NEGLIGIBLE)

    def _without_a_root(self, watch: Watch, point: Point) -> Array:
        return jnp.int32(Reason.DISCONTINUITY)


def _examine(objective: Objective, x: Array, extent: Array) -> tuple[Array, Array]:
    """Whether F is zero to rounding, and whether it is exactly zero further out."""
    size = working_size(x, extent)
    spacing = HALF_DIGITS(objective.eps) / 2
    first = generic_vector(x)
    second = first * -jnp.abs(generic_vector(x, 1)) if x.size == 1 else generic_vector(x, 1)
    near = spacing * jnp.arange(1, SAMPLES_PER_LINE + 1, dtype=x.dtype)
    distances = jnp.concatenate([near, jnp.array([FAR], x.dtype)] * 2 + [jnp.zeros(2, x.dtype)])

    def sample(k: Array) -> Array:
        base = jnp.where(k == len(distances) - 2, (1 + FAR) * x, x)
        direction = jnp.where(k <= SAMPLES_PER_LINE, first, second)
        return objective.output(objective.project(base + distances[k] * size * direction))

    samples = lax.map(sample, jnp.arange(len(distances)))
    lines, (outward, residuals) = samples[:-2].reshape(2, SAMPLES_PER_LINE + 1, -1), samples[-2:]
    close, far = lines[:, :-1], jnp.max(jnp.abs(finite_part(lines[:, -1])), axis=0)
    of_f = jnp.max(jnp.abs(finite_part(jnp.diff(close, 3, axis=1))), axis=(0, 1))
    slopes = (8 * close[:, 1] - 5 * close[:, 0] - 3 * close[:, 2]) / (2 * spacing)  # At x itself.
    of_x = objective.eps * jnp.max(jnp.abs(finite_part(slopes)), axis=0)
    is_rounding = jnp.abs(residuals) <= MARGIN * (of_f + of_x)
    # A function that oscillates between the samples looks like rounding too, but does not grow.
    is_small = jnp.max(jnp.abs(residuals)) <= NEARBY(objective.eps) * jnp.max(far)
    is_flat = jnp.all(outward == 0)
    return jnp.all(is_rounding) & is_small, is_flat
