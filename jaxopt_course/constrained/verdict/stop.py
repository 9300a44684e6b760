"""When a constrained method stops, and whether the KKT conditions then hold.

The method hands its point over when it is close, or stuck. `polish` takes it to the solution and
certifies that. A large sparse problem is followed further, and certified where it stands. What
neither can settle goes to `rescue`.
"""

from dataclasses import dataclass, replace
from functools import partial

import jax.numpy as jnp
from jax import Array

from jaxopt_course.constrained.conditions import KKT
from jaxopt_course.constrained.interior_point import FIRST_MU, OnPath
from jaxopt_course.constrained.problem import Constrained
from jaxopt_course.constrained.verdict.interior import (
    holds_inside,
    negligible_change,
    unit_at,
    without_inactive,
)
from jaxopt_course.constrained.verdict.polish import KKTPolish, NewtonOnKKT
from jaxopt_course.constrained.verdict.rescue import rescue
from jaxopt_course.constrained.verdict.warm import KKTResumption, NewtonFromEarlier
from jaxopt_course.constrained.verdict.watch import KKTWatch
from jaxopt_course.core.method import Criterion, Tol, Trip, Verdict
from jaxopt_course.core.point import Point, largest_magnitude
from jaxopt_course.core.rarely import rarely
from jaxopt_course.core.status import Reason, first_that_holds
from jaxopt_course.core.tolerances import HALF_DIGITS, TIGHT
from jaxopt_course.core.trees import select
from jaxopt_course.linalg.magnitudes import working_size
from jaxopt_course.linalg.products import combine
from jaxopt_course.verdict.polish import certified
from jaxopt_course.verdict.runaway import falls_forever, first_value

# The scaled error at which the method first hands over.
FIRST_TARGET = 1e-6
# The method is scaled afresh once x or minus the cost has grown by this factor.
OUTGROWN = 1e3
# The method is stuck after so many rejections in a row, or steps in a row that are this short.
MOST_REJECTIONS, MOST_SHORT_STEPS, SHORT = 50, 15, 1e-4


@dataclass(frozen=True)
class KKTConditions(Criterion[Constrained, KKTWatch]):
    first_mu: float = FIRST_MU
    conditions = KKT()

    def init(self, problem: Constrained, x0: Array) -> KKTWatch:
        unknown, zero = jnp.full((), jnp.inf, x0.dtype), jnp.int32(0)
        return KKTWatch(
            mu=jnp.full_like(unknown, self.first_mu),
            target=jnp.full_like(unknown, max(FIRST_TARGET, HALF_DIGITS(problem.eps))),
            rows=jnp.ones(problem.is_equality.size, x0.dtype),
            is_close=jnp.bool(False),
            cost_unit=jnp.ones_like(unknown),
            promise=unknown,
            start_value=unknown,
            start=x0,
            scaled_at=jnp.ones(2, x0.dtype),
            extent=jnp.abs(x0),
            saddle_value=unknown,
            rejected=zero,
            short=zero,
            rescues=zero,
        )

    def resumption(
        self, problem: Constrained, watch: KKTWatch, earlier: Point, tol: Tol, max_steps: Array
    ) -> KKTResumption:
        newton = NewtonFromEarlier(replace(problem, is_warm=True), earlier, jnp.abs(earlier.x))
        return KKTResumption(newton, watch, tol, max_steps)

    def observe(
        self, problem: Constrained, watch: KKTWatch, trip: Trip[OnPath], tol: Tol
    ) -> tuple[KKTWatch, Array]:
        before, _, point, following, accepted, path = trip
        size = working_size(point.x, watch.extent)
        is_short = (path.share < SHORT) | (
            largest_magnitude((point.x - before.x) / size) < TIGHT(problem.eps)
        )
        watch = watch._replace(
            start_value=first_value(watch.start_value, point),
            scaled_at=jnp.where(before.is_blank, jnp.maximum(_sizes(point), 1), watch.scaled_at),
            rows=path.rows,
            cost_unit=path.cost_unit,
            mu=path.mu,
            promise=jnp.where(path.factor.shift == 0, path.promise, jnp.inf),
            extent=jnp.maximum(watch.extent, jnp.abs(point.x)),
            rejected=jnp.where(accepted, 0, watch.rejected + 1),
            short=jnp.where(accepted, jnp.where(is_short, watch.short + 1, 0), watch.short),
        )
        watch = watch._replace(is_close=self._is_close(problem, watch, trip, size, tol))
        is_stuck = (watch.rejected > MOST_REJECTIONS) | (watch.short > MOST_SHORT_STEPS)
        is_stuck |= ~(path.share > 0) | (~accepted & jnp.all(following == point.x))
        falls = falls_forever(point, largest_magnitude(watch.start), watch.start_value)
        is_outgrown = jnp.any(_sizes(point) > OUTGROWN * watch.scaled_at)
        return watch, first_that_holds(
            (falls & problem.is_feasible(point, size), Reason.FALLS_FOREVER),
            (watch.is_close | is_stuck | is_outgrown, Reason.UNDER_REVIEW),
            otherwise=Reason.RUNNING,
        )

    def _is_close(
        self, problem: Constrained, watch: KKTWatch, trip: Trip[OnPath], size: Array, tol: Tol
    ) -> Array:
        return trip.readings.error <= watch.target

    def has_certificate(self, problem: Constrained) -> bool:
        return True

    def certify(
        self, problem: Constrained, watch: KKTWatch, point: Point, tol: Tol
    ) -> Verdict[KKTWatch]:
        return _certify(watch, _polish(problem, watch, point), tol)

    def review(
        self, problem: Constrained, watch: KKTWatch, point: Point, tol: Tol
    ) -> Verdict[KKTWatch]:
        polished = _polish(problem, watch, point)
        verdict = _certify(watch, polished, tol)
        rare = partial(rescue, problem, watch, point, polished, tol)
        return rarely(verdict.reason == Reason.UNDER_REVIEW, rare, verdict)


@dataclass(frozen=True)
class InteriorConditions(KKTConditions):
    """For a problem whose derivatives are sparse."""

    def _is_close(
        self, problem: Constrained, watch: KKTWatch, trip: Trip[OnPath], size: Array, tol: Tol
    ) -> Array:
        point, path = trip.point, trip.readings
        if tol is None:
            slope = point.gradient - combine(point.dual, point.jacobian)
            negligible = negligible_change(problem, point, size, watch.cost_unit)
            holds = path.promise <= negligible
            holds &= holds_inside(problem, point, slope, size, negligible)
        else:
            holds = point.optimality <= tol
        is_in_doubt = holds & (path.factor.shift > 0)
        return rarely(is_in_doubt, lambda: path.factor.is_definite(problem.eps), holds)

    def certify(
        self, problem: Constrained, watch: KKTWatch, point: Point, tol: Tol
    ) -> Verdict[KKTWatch]:
        here = problem.with_multipliers(problem.evaluate(point.x), point.dual)
        # This comes from the functions, so a wrong pattern cannot fake a solution.
        slope, size = (
            problem.lagrangian(point.dual).gradient(point.x),
            working_size(point.x, watch.extent),
        )
        unit = unit_at(problem, here, size, watch.cost_unit)
        negligible = negligible_change(problem, here, size, unit)
        found = without_inactive(problem, here, slope, size, negligible)
        holds = holds_inside(problem, here, slope, size, negligible)
        if tol is not None:
            holds = (here.optimality <= tol) & jnp.all(
                problem.is_frozen | (jnp.abs(slope) <= 2 * tol)
            )
            found = select(found.optimality <= tol, found, here)
        success = Reason.HALF_DIGITS if tol is None else Reason.TOLERANCE_MET
        holds &= watch.is_close
        reason = first_that_holds((holds, success), otherwise=Reason.UNDER_REVIEW)
        return Verdict(found.bare, reason, jnp.int32(1), watch)

    def review(
        self, problem: Constrained, watch: KKTWatch, point: Point, tol: Tol
    ) -> Verdict[KKTWatch]:
        verdict, usual = self.certify(problem, watch, point, tol), super().review
        return rarely(verdict.reason < 0, lambda: usual(problem, watch, point, tol), verdict)


def _polish(problem: Constrained, watch: KKTWatch, point: Point) -> KKTPolish:
    return NewtonOnKKT(problem, point, working_size(point.x, watch.extent)).run()


def _certify(watch: KKTWatch, polished: KKTPolish, tol: Tol) -> Verdict[KKTWatch]:
    best = polished.best
    reason = certified(polished.is_confirmed & best.is_solution, best.point, tol)
    return Verdict(best.point, reason, polished.evaluations, watch)


def _sizes(point: Point) -> Array:
    return jnp.stack([largest_magnitude(point.x), -point.value])
