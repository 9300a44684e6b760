"""The verdict on a cost that may have a kink. It starts from the one for a smooth cost."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.method import Tol, Trip, Verdict
from jaxopt_course.core.point import Point, largest_magnitude
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.rarely import rarely
from jaxopt_course.core.status import Reason, Status, first_that_holds, status_of
from jaxopt_course.core.tolerances import HALF_DIGITS, ITERATED
from jaxopt_course.core.trees import select
from jaxopt_course.linalg.magnitudes import in_sizes, relative_size, working_size
from jaxopt_course.nonsmooth.bundle import (
    FARTHEST,
    ROUNDS,
    Units,
    along_ridge,
    find_units,
    gather,
)
from jaxopt_course.verdict.kink import KINK_SAMPLES, has_kink
from jaxopt_course.verdict.minimum.certificate import GradientPolish
from jaxopt_course.verdict.minimum.curvature import LocalModel
from jaxopt_course.verdict.minimum.stop import Stationarity, Steps
from jaxopt_course.verdict.minimum.watch import MinimumWatch

# A method that is not meant for kinks would go on by tiny steps for ever.
MOST_RESCUES = 20


@dataclass(frozen=True)
class StationarityWithKinks(Stationarity[Problem]):
    def init(self, problem: Problem, x0: Array) -> MinimumWatch:
        return super().init(problem, x0)._replace(units=jnp.ones_like(x0))

    def is_still(
        self, problem: Problem, watch: MinimumWatch, trip: Trip, steps: Steps, tol: Tol
    ) -> Array:
        """At a kink no Newton step supplies the last digits, so the method has to."""
        x, eps = trip.point.x, problem.eps
        is_spent = tol is None and steps.was_level & steps.next_is_within(ITERATED(eps))
        return (relative_size(trip.following - x, x, eps * watch.extent) <= eps) | is_spent

    def certify(
        self, problem: Problem, watch: MinimumWatch, point: Point, tol: Tol
    ) -> Verdict[MinimumWatch]:
        return _unless_falls_inward(problem, super().certify(problem, watch, point, tol))

    def review(
        self, problem: Problem, watch: MinimumWatch, point: Point, tol: Tol
    ) -> Verdict[MinimumWatch]:
        return _unless_falls_inward(problem, super().review(problem, watch, point, tol))

    def rescue(
        self,
        problem: Problem,
        watch: MinimumWatch,
        point: Point,
        model: LocalModel,
        polished: GradientPolish,
        tol: Tol,
    ) -> Verdict[MinimumWatch]:
        units = find_units(problem, point, working_size(point.x, watch.extent))
        watch = watch._replace(units=in_sizes(units.moves, 1))
        smooth = super().rescue(problem, watch, point, model, polished, tol)
        smooth = smooth._replace(evaluations=smooth.evaluations + 2 * ROUNDS)
        is_spent = (smooth.reason < 0) & (watch.rescues >= MOST_RESCUES)
        stalled = smooth._replace(point=point, reason=jnp.int32(Reason.NO_PROGRESS))
        smooth = select(is_spent, stalled, smooth)
        is_open = (smooth.reason >= 0) & (status_of(smooth.reason) != Status.UNBOUNDED)
        return rarely(is_open, lambda: _at_kink(problem, smooth, model, units, tol), smooth)


def _unless_falls_inward(problem: Problem, verdict: Verdict) -> Verdict[MinimumWatch]:
    """At a kink on a bound, the gradient may be that of the side outside the box, or a mean.

    So the unknowns that the gradient just inside would move off their bounds are moved.
    """
    if not problem.bounded:
        return verdict
    point, box = verdict.point, problem.box
    margin = FARTHEST * HALF_DIGITS(problem.eps) * working_size(point.x, verdict.watch.extent)
    is_on_bound = (point.x == box.lower) | (point.x == box.upper)
    step = jnp.where(is_on_bound, box.inside(point.x, margin) - point.x, 0)
    x = point.x + jnp.where(problem.gradient(point.x + step) * step < 0, step, 0)
    falls = jnp.any(x != point.x) & (problem.value(x) < point.value - 4 * point.noise)
    falls &= status_of(verdict.reason) == Status.CONVERGED
    moved = verdict._replace(point=point._replace(x=x), reason=jnp.int32(Reason.RUNNING))
    return select(falls, moved, verdict)._replace(evaluations=verdict.evaluations + 2)


def _at_kink(
    problem: Problem, smooth: Verdict, model: LocalModel, units: Units, tol: Tol
) -> Verdict[MinimumWatch]:
    """It overrules the verdict for a smooth cost only if there is a kink here, or a way down."""
    point, size = smooth.point, working_size(smooth.point.x, smooth.watch.extent)
    is_inside = (problem.box.lower < point.x) & (point.x < problem.box.upper)
    is_kink = has_kink(problem, point.x, 4 * HALF_DIGITS(problem.eps) * is_inside * size, FARTHEST)
    is_kink |= smooth.reason == Reason.NO_PROGRESS  # The test can miss one among many others.
    bundle = gather(problem, point, units)
    bundle = along_ridge(problem, point, bundle, units, model.weakest().direction, size)
    optimality = largest_magnitude(bundle.hull.shortest * units.negligible / units.moves)
    is_stationary = bundle.has_vanished(problem.eps) & (bundle.gap <= units.negligible)
    has_failed = status_of(smooth.reason) != Status.CONVERGED
    descends = ~is_stationary & (bundle.gain > 4 * point.noise) & (is_kink | has_failed)
    descends &= smooth.watch.rescues <= MOST_RESCUES
    reason = first_that_holds(
        (descends, Reason.RUNNING),
        (~is_kink | (smooth.reason == Reason.NO_EFFECT), smooth.reason),
        (is_stationary & (tol is None or optimality <= tol), Reason.AT_KINK),
        (is_stationary, Reason.TOLERANCE_TOO_TIGHT),
        (has_failed, smooth.reason),
        otherwise=Reason.NO_PROGRESS,
    )
    point = select(is_kink, point._replace(optimality=optimality), point)
    point = point._replace(x=jnp.where(descends, bundle.lowest, point.x))
    return Verdict(point, reason, smooth.evaluations + bundle.samples + KINK_SAMPLES, smooth.watch)
