"""When an iteration of a map stops, and whether it has then found a fixed point.

T(x) − x must be within the rounding of x and of T. That is not enough, since x + 1 equals x once x
is large, and x + exp(−x) soon does. So the way that x came there is judged too. No derivative is
taken.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.method import Criterion, Tol, Trip, Verdict
from jaxopt_course.core.point import Point
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.status import Reason, first_that_holds
from jaxopt_course.core.tolerances import COARSE, HALF_DIGITS, ROUNDINGS, SETTLED, WORKING
from jaxopt_course.linalg.magnitudes import typical_magnitudes
from jaxopt_course.linalg.products import positive_or
from jaxopt_course.roots.conditions import ZeroResiduals
from jaxopt_course.roots.mapping import Map
from jaxopt_course.roots.survey import EVALUATIONS, MARGIN, Survey, survey
from jaxopt_course.roots.verdict import is_far_out
from jaxopt_course.verdict.runaway import has_run_away

# Progress is a fall of the residual to this share of its record.
GAIN = 0.99
# Trials without progress before a review, near the rounding floor and elsewhere. A slow iteration
# gets more: this share of all its trials so far.
PATIENCE_AT_FLOOR, PATIENCE, SHARE_OF_TRIALS = 10, 500, 0.1
# An unknown drifts if it grows by this factor after half its digits seem to have settled.
DRIFT = 1.125
# Even a slow contraction's residual is this many times larger some way from its fixed point.
LEAST_RISE = 4


class FixedPointWatch(NamedTuple):
    start_size: Array
    extent: Array  # The largest magnitude that each component of x has had.
    settled: Array  # Its magnitude when its residual last became small.
    largest: Array  # The largest residual so far.
    records: Array  # The least, as it is and relative to x, so that small unknowns count too.
    idle: Array  # Trials since either fell.
    trials: Array
    declined: Array  # The residual at the last review.
    may_retry: Array


@dataclass(frozen=True)
class Invariance(Criterion[Map, FixedPointWatch]):
    extrapolates: bool  # Whether the method could also reach a fixed point that repels.
    conditions = ZeroResiduals()

    def init(self, problem: Problem, x0: Array) -> FixedPointWatch:
        size, zero, records = jnp.abs(x0), jnp.int32(0), jnp.full(2, jnp.inf, x0.dtype)
        largest, may_retry = jnp.zeros((), x0.dtype), jnp.bool(self.extrapolates)
        return FixedPointWatch(
            jnp.max(size), size, size, largest, records, zero, zero, records[0], may_retry
        )

    def observe(
        self, problem: Problem, watch: FixedPointWatch, trip: Trip, tol: Tol
    ) -> tuple[FixedPointWatch, Array]:
        before, trial, point = trip.before, trip.trial, trip.point
        eps, size = problem.eps, jnp.abs(point.x)
        extent = jnp.maximum(watch.extent, size)
        measures = _measures(point, extent, eps)
        # Within the last digits an extrapolation sees only noise, and is not worth a long wait.
        is_noisy = (
            self.extrapolates and tol is None and point.value <= SETTLED * eps * jnp.max(size)
        )
        gains = measures < jnp.where(is_noisy, 0.5, GAIN) * watch.records
        was_moving = jnp.abs(before.gradient) > HALF_DIGITS(eps) * jnp.abs(before.x)
        watch = watch._replace(
            extent=extent,
            settled=jnp.where(was_moving, size, watch.settled),
            largest=jnp.maximum(watch.largest, point.value),
            records=jnp.where(gains, measures, watch.records),
            idle=jnp.where(jnp.any(gains), 0, watch.idle + 1),
            trials=watch.trials + 1,
        )
        # The plain iteration has nothing else to try, and may yet be leaving a point that repels.
        elsewhere = PATIENCE if self.extrapolates else jnp.inf
        patience = jnp.where(_nears_floor(watch, point, eps), PATIENCE_AT_FLOOR, elsewhere)
        done = point.meets(tol) | (measures[1] <= eps)
        done |= watch.idle >= patience + SHARE_OF_TRIALS * watch.trials
        done |= has_run_away(point.x, watch.start_size) & (watch.idle > 0)
        # The map is undefined at its own image, and the method has nowhere else to go.
        done |= ~trip.accepted & jnp.all(trial.x == point.output)
        return watch, first_that_holds((done, Reason.UNDER_REVIEW), otherwise=Reason.RUNNING)

    def review(
        self, problem: Problem, watch: FixedPointWatch, point: Point, tol: Tol
    ) -> Verdict[FixedPointWatch]:
        eps, around = problem.eps, survey(problem, point.x, watch.extent)
        around = around._replace(error=around.error + eps * jnp.abs(point.x))
        is_fixed = around.is_rounding() & _rises_around(point, around, eps)
        reason = first_that_holds(
            (_is_swamped(watch, point.x, eps), Reason.DRIFTS),
            (tol is not None and point.optimality <= tol, Reason.TOLERANCE_MET),
            (_has_drifted(watch, point.x, around, eps), Reason.DRIFTS),
            (is_fixed, Reason.ROUNDING_FLOOR if tol is None else Reason.TOLERANCE_TOO_TIGHT),
            (_nears_floor(watch, point, eps), Reason.RUNNING),
            (watch.may_retry, Reason.RUNNING_UNDAMPED),
            otherwise=Reason.NOT_A_FIXED_POINT,
        )
        may_retry = watch.may_retry & (reason != Reason.RUNNING_UNDAMPED)
        records = jnp.full_like(watch.records, jnp.inf)
        watch = watch._replace(records=records, declined=point.value, may_retry=may_retry)
        return Verdict(point, reason, jnp.int32(EVALUATIONS), watch)

    def reviews_when_spent(self, tol: Tol) -> bool:
        return tol is None


def _measures(point: Point, extent: Array, eps: float) -> Array:
    """The largest residual, and the largest relative to its unknown."""
    size = jnp.maximum(jnp.abs(point.x), eps * jnp.minimum(typical_magnitudes(extent), 1))
    return jnp.stack([point.value, jnp.max(jnp.abs(point.gradient) / positive_or(size, 1))])


def _nears_floor(watch: FixedPointWatch, point: Point, eps: float) -> Array:
    """Whether the residual could be rounding, unless a review has just found that it is not."""
    is_slight = point.value <= WORKING(eps) * jnp.max(jnp.abs(point.x))
    return is_slight & (point.value < watch.declined / 2)


def _rises_around(point: Point, around: Survey, eps: float) -> Array:
    """A jump, or a steady creep, can look like rounding. Neither is larger further off."""
    is_last_digit = point.value <= ROUNDINGS * eps * jnp.max(jnp.abs(point.x))
    rises = LEAST_RISE * point.value <= jnp.max(around.far)
    return around.is_small(eps) | (is_last_digit & rises)


def _is_swamped(watch: FixedPointWatch, x: Array, eps: float) -> Array:
    """Whether x has grown until its rounding rivals every move that the map has made."""
    return is_far_out(x, watch.start_size) & (
        eps * jnp.max(jnp.abs(x)) > COARSE(eps) * watch.largest
    )


def _has_drifted(watch: FixedPointWatch, x: Array, around: Survey, eps: float) -> Array:
    """Whether an unknown went on growing as its residual faded, to where the map does nothing."""
    is_level = jnp.abs(around.outward) <= MARGIN * around.error
    is_level &= around.far <= HALF_DIGITS(eps) * jnp.abs(x)
    return jnp.any(is_level & (jnp.abs(x) > DRIFT * watch.settled))
