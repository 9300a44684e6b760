"""When a search for a root stops, and whether it has then found one.

A method also comes to rest at a minimum of ‖F‖, at a pole or a jump, and far out along an
asymptote. A point is a root only if each residual is within its own measured rounding error.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.method import Criterion, Tol, Trip, Verdict
from jaxopt_course.core.point import Point
from jaxopt_course.core.status import Reason, first_that_holds
from jaxopt_course.core.tolerances import HALF_DIGITS, NEARBY, NEGLIGIBLE, SETTLED
from jaxopt_course.linalg.magnitudes import relative_size, typical_magnitudes
from jaxopt_course.linalg.products import positive_or
from jaxopt_course.roots.conditions import ZeroResiduals
from jaxopt_course.roots.equations import Equations
from jaxopt_course.roots.interval import Span
from jaxopt_course.roots.survey import EVALUATIONS, Survey, survey
from jaxopt_course.verdict.runaway import first_value, has_run_away

# x has moved far out once it is this many times the size of the start.
FAR_OUT = 10
# Steps are still converging while each is at most this share of the last.
CONTRACTION = 0.75
# Trials without lowering the residual by a hundredth, before a review.
PATIENCE = 200


class RootWatch(NamedTuple):
    start_size: Array
    extent: Array  # The largest magnitude that each component of x has had.
    was_unmet: Array  # Whether each residual has been other than zero.
    first: Array  # The residual's norm at the start.
    least: Array  # Its least value above zero.
    record: Array  # Its value when it last fell by a hundredth.
    idle: Array  # Trials since then.
    stride: Array  # The relative size of the last step.
    reviewed: Array  # Its value at the last review.


@dataclass(frozen=True)
class Vanishing(Criterion[Equations, RootWatch]):
    descends: bool = True
    conditions = ZeroResiduals()

    def init(self, problem: Equations, x0: Array) -> RootWatch:
        unknown = jnp.full((), jnp.inf, x0.dtype)
        size = jnp.abs(x0)
        unmet, idle = jnp.zeros(x0.shape, bool), jnp.int32(0)
        return RootWatch(
            jnp.max(size), size, unmet, unknown, unknown, unknown, idle, unknown, unknown
        )

    def observe(
        self, problem: Equations, watch: RootWatch, trip: Trip, tol: Tol
    ) -> tuple[RootWatch, Array]:
        before, point, eps = trip.before, trip.point, problem.eps
        floor = eps * typical_magnitudes(watch.extent)
        stride = relative_size(point.x - before.x, point.x, floor)
        gains = point.value < 0.99 * watch.record
        watch = watch._replace(
            extent=jnp.maximum(watch.extent, jnp.abs(point.x)),
            was_unmet=watch.was_unmet | (point.gradient != 0),
            first=first_value(watch.first, point),
            least=jnp.where(point.value > 0, jnp.minimum(watch.least, point.value), watch.least),
            record=jnp.where(gains, point.value, watch.record),
            idle=jnp.where(gains, 0, watch.idle + 1),
            stride=jnp.where(trip.accepted, stride, watch.stride),
        )
        done = point.meets(tol)
        done |= self._is_finished(
            watch, trip, lambda step: relative_size(step, point.x, floor) / eps
        )
        return watch, first_that_holds((done, Reason.UNDER_REVIEW), otherwise=Reason.RUNNING)

    def review(
        self, problem: Equations, watch: RootWatch, point: Point, tol: Tol
    ) -> Verdict[RootWatch]:
        around = survey(problem, point.x, _credible_extent(watch, point, problem.eps))
        is_root = self.is_root(watch, point.x, around, problem.eps)
        faded = _has_faded(watch, point.x, around, problem.eps)
        ran_away = has_run_away(point.x, watch.start_size)
        reason = first_that_holds(
            (tol is not None and point.optimality <= tol, Reason.TOLERANCE_MET),
            (faded | (ran_away & ~is_root), Reason.ASYMPTOTE),
            (is_root, Reason.ROUNDING_FLOOR if tol is None else Reason.TOLERANCE_TOO_TIGHT),
            otherwise=self._without_a_root(watch, point),
        )
        watch = watch._replace(record=jnp.full_like(point.value, jnp.inf), reviewed=point.value)
        return Verdict(point, reason, jnp.int32(EVALUATIONS), watch)

    def is_root(self, watch: RootWatch, x: Array, around: Survey, eps: float) -> Array:
        return around.is_rounding() & around.is_small(eps)

    def _is_finished(
        self, watch: RootWatch, trip: Trip, roundings: Callable[[Array], Array]
    ) -> Array:
        x, move = trip.point.x, trip.following - trip.point.x
        # A last step of a few roundings is still tried, since it may land on an exact zero.
        limit = jnp.where(trip.accepted & (watch.idle == 0), 0.25, NEGLIGIBLE)
        limit = jnp.where(watch.idle >= 3, SETTLED**2, limit)
        is_still = roundings(move) <= limit
        # In a large system, rounding nearly always offers some step that helps a little.
        step, size = (jnp.max(jnp.abs(v)) for v in (move, x))
        is_slight = step <= SETTLED * jnp.finfo(size.dtype).eps * size
        is_slight &= step > CONTRACTION * jnp.max(jnp.abs(x - trip.before.x))
        is_still |= trip.accepted & (watch.idle > 0) & is_slight
        is_lost = has_run_away(x, watch.start_size)
        return is_still | is_lost | (watch.idle >= PATIENCE)

    def _without_a_root(self, watch: RootWatch, point: Point) -> Array:
        """A method that is still making headway starts again, with a fresh model and weights."""
        goes_on = self.descends & (point.value < jnp.minimum(watch.first, watch.reviewed) / 2)
        return first_that_holds((goes_on, Reason.RUNNING), otherwise=Reason.NOT_A_ROOT)


@dataclass(frozen=True)
class SignChange(Vanishing):
    """For an `IntervalMethod`. An infinite residual still has a sign."""

    def begin(
        self, problem: Equations, watch: RootWatch, trip: Trip, tol: Tol
    ) -> tuple[RootWatch, Array]:
        point = trip.point
        watch = watch._replace(was_unmet=point.gradient != 0, first=first_value(watch.first, point))
        return watch, first_that_holds(
            (jnp.isnan(point.value) | ~jnp.isfinite(point.x[0]), Reason.BAD_START),
            (point.meets(tol), Reason.UNDER_REVIEW),
            otherwise=Reason.RUNNING,
        )

    def observe(
        self, problem: Equations, watch: RootWatch, trip: Trip[Span], tol: Tol
    ) -> tuple[RootWatch, Array]:
        before, trial = trip.before, trip.trial
        watch = watch._replace(extent=jnp.maximum(watch.extent, jnp.abs(trial.x)))
        watch, reason = super().observe(problem, watch, trip, tol)
        lower = problem.box.lower[0]
        tried_both = (trial.x[0] == lower) | (before.x[0] == lower)
        return watch, first_that_holds(
            (jnp.isnan(trial.value) | jnp.isinf(trial.x[0]), Reason.UNDEFINED_INSIDE),
            (tried_both & ~trip.readings.has_sign_change, Reason.SAME_SIGN),
            otherwise=reason,
        )

    def _is_finished(
        self, watch: RootWatch, trip: Trip[Span], roundings: Callable[[Array], Array]
    ) -> Array:
        width, has_sign_change = trip.readings
        return has_sign_change & (roundings(width) <= NEGLIGIBLE)

    def _without_a_root(self, watch: RootWatch, point: Point) -> Array:
        return jnp.int32(Reason.DISCONTINUITY)


def is_far_out(x: Array, start_size: Array) -> Array:
    return jnp.max(jnp.abs(x)) > FAR_OUT * positive_or(start_size, 1)


def _credible_extent(watch: RootWatch, point: Point, eps: float) -> Array:
    """An unknown near zero may be off by the rounding of its earlier size, but not to excuse a
    residual that has hardly fallen. In u·v = 1 with a huge v, that would pass any small u."""
    has_fallen = point.value <= HALF_DIGITS(eps) * watch.first
    began_at_root = (point.value <= HALF_DIGITS(eps)) & ~is_far_out(point.x, watch.start_size)
    is_suspect = ~has_fallen & ~began_at_root
    return jnp.where(is_suspect, float(jnp.finfo(point.x.dtype).tiny) / eps, watch.extent)


def _has_faded(watch: RootWatch, x: Array, around: Survey, eps: float) -> Array:
    """Whether an equation holds only by underflow or rounding, on its way to an asymptote."""
    is_level = jnp.any(around.is_level & watch.was_unmet)
    # Steps toward a root shrink with the residual. Along an asymptote they do not.
    crept = (watch.least < HALF_DIGITS(eps) * watch.first) & (watch.stride > NEARBY(eps) / 4)
    crept &= (is_level | jnp.all(around.outward == 0)) & (jnp.max(jnp.abs(x)) > watch.start_size)
    return crept | (is_level & is_far_out(x, watch.start_size))
