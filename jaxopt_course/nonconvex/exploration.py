"""The verdict on a global search, which polishes its best point with a local solve.

Success means that the point is a local minimum, and the lowest that was seen. It is no proof.
"""

from dataclasses import dataclass
from typing import TypeVar

import jax.numpy as jnp
from jax import Array

from jaxopt_course.constrained.conditions import KKT
from jaxopt_course.core.conditions import Conditions, Factor
from jaxopt_course.core.method import Tol, Trip, Verdict, W
from jaxopt_course.core.point import Point
from jaxopt_course.core.rarely import rarely
from jaxopt_course.core.status import Reason, Status, first_that_holds, status_of
from jaxopt_course.core.tolerances import LOOSE
from jaxopt_course.core.trees import select
from jaxopt_course.linalg.products import LinearMap
from jaxopt_course.nonconvex.box import values_at
from jaxopt_course.nonconvex.local import (
    attempt,
    constrained_polish,
    polish,
    polish_if_smooth,
    solve,
)
from jaxopt_course.nonconvex.problem import ConstrainedLandscape, Landscape
from jaxopt_course.nonconvex.search import Tally
from jaxopt_course.verdict.kink import FoundFromValues

L = TypeVar("L", bound=Landscape)

# The points that show whether a plateau is lower than the rest of the box.
PLATEAU_SAMPLE = 256


class GlobalCriterion(FoundFromValues[L, W]):
    def begin(self, problem: L, watch: W, trip: Trip, tol: Tol) -> tuple[W, Array]:
        is_open = ~jnp.all(jnp.isfinite(trip.point.x))
        return watch, first_that_holds((is_open, Reason.BAD_START), otherwise=Reason.RUNNING)


class AfterRounds(GlobalCriterion[L, Array]):
    """Its watch counts the evaluations that the loop does not see. `tol` is for the polish."""

    def init(self, problem: L, x0: Array) -> Array:
        return jnp.int32(0)

    def observe(self, problem: L, watch: Array, trip: Trip[Tally], tol: Tol) -> tuple[Array, Array]:
        evaluations, done = trip.readings
        reason = first_that_holds((done, Reason.UNDER_REVIEW), otherwise=Reason.RUNNING)
        return evaluations, reason


@dataclass(frozen=True)
class Exploration(AfterRounds[Landscape]):
    def certify(self, problem: Landscape, watch: Array, point: Point, tol: Tol) -> Verdict[Array]:
        return _verdict(watch, point, polish_if_smooth(problem, point, tol))

    def review(self, problem: Landscape, watch: Array, point: Point, tol: Tol) -> Verdict[Array]:
        return _verdict(watch, point, _accept_plateau(problem, polish(problem, point, tol)))


@dataclass(frozen=True)
class BestSample(AfterRounds[Landscape]):
    """For a grid that is not refined."""

    def review(self, problem: Landscape, watch: Array, point: Point, tol: Tol) -> Verdict[Array]:
        is_lost = point.value == jnp.inf
        reason = first_that_holds((is_lost, Reason.NOWHERE_FINITE), otherwise=Reason.BEST_OF_GRID)
        return Verdict(point, reason, watch, watch)

    def is_smooth(self, problem: Landscape, point: Point) -> bool:
        return False


class KKTOfSearch(Conditions[ConstrainedLandscape]):
    """Those of the constraints themselves, and not of the penalty that stands in for them."""

    def stationary_value(self, problem: ConstrainedLandscape, z: Array) -> Array:
        return KKT().stationary_value(problem.constrained, z)

    def residual(self, problem: ConstrainedLandscape, z: Array) -> Array:
        return KKT().residual(problem.constrained, z)

    def linearize(self, problem: ConstrainedLandscape, z: Array) -> tuple[LinearMap, Factor]:
        return KKT().linearize(problem.constrained, z)


@dataclass(frozen=True)
class ConstrainedExploration(AfterRounds[ConstrainedLandscape]):
    """The answer meets the KKT conditions, and has their derivative."""

    conditions = KKTOfSearch()

    def certify(
        self, problem: ConstrainedLandscape, watch: Array, point: Point, tol: Tol
    ) -> Verdict[Array]:
        found = attempt(constrained_polish(problem, tol), point.x)
        is_settled = (found.reason >= 0) & ~_is_beaten(problem, found.point, point)
        declined = found._replace(point=point, reason=jnp.int32(Reason.UNDER_REVIEW))
        return _verdict(watch, point, select(is_settled, found, declined))

    def review(
        self, problem: ConstrainedLandscape, watch: Array, point: Point, tol: Tol
    ) -> Verdict[Array]:
        found = solve(constrained_polish(problem, tol), point.x)
        failed = found._replace(point=point, reason=jnp.int32(Reason.NO_MULTIPLIERS))
        return _verdict(
            watch, point, select(_is_beaten(problem, found.point, point), failed, found)
        )

    def is_smooth(self, problem: ConstrainedLandscape, point: Point) -> bool:
        return True


def _is_beaten(problem: ConstrainedLandscape, polished: Point, best: Point) -> Array:
    """Whether the search's best point is feasible, and clearly lower than the polished one.

    An interior-point method does not descend, so it can leave the basin that it starts in.
    """
    margin = LOOSE(problem.eps) * (jnp.abs(best.value) + problem.spreads[0])
    is_feasible = problem.cost_and_penalty(best.x)[1] <= margin
    return is_feasible & (best.value + margin < polished.value)


def _verdict(watch: Array, point: Point, found: Verdict[None]) -> Verdict[Array]:
    reason = first_that_holds(
        (point.value == jnp.inf, Reason.NOWHERE_FINITE),
        (status_of(found.reason) == Status.CONVERGED, Reason.LOWEST_FOUND),
        otherwise=found.reason,
    )
    return Verdict(found.point, reason, found.evaluations + watch, watch)


def _accept_plateau(problem: Landscape, found: Verdict[None]) -> Verdict[None]:
    """A local solve cannot tell a lowest step from a cost that ignores x, but the box can."""

    def judged() -> Verdict[None]:
        values = values_at(problem, problem.sample(PLATEAU_SAMPLE))
        is_lowest = jnp.all(values >= found.point.value)
        is_lowest &= jnp.any((values > found.point.value) & (values < jnp.inf))
        reason = first_that_holds((is_lowest, Reason.LOWEST_FOUND), otherwise=found.reason)
        return found._replace(reason=reason, evaluations=found.evaluations + PLATEAU_SAMPLE)

    return rarely(found.reason == Reason.PLATEAU, judged, found)
