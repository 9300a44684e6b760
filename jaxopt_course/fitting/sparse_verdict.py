"""The certificate for a fit whose Jacobian is sparse, and may well be singular.

A network that can be moved as a whole has a line of minima, and a bundle adjustment has points that
drift toward infinity for ever less gain. Neither has a negligible Newton step. So the certificate
is about the cost: by the linear model, no move as long as x lowers it by a share that matters, and
the Hessian hides no way down that the model lacks.
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.method import Tol, Trip, Verdict
from jaxopt_course.core.point import Point
from jaxopt_course.core.rarely import rarely
from jaxopt_course.core.status import Reason, first_that_holds
from jaxopt_course.core.tolerances import NEARBY, SETTLED
from jaxopt_course.fitting.residuals import SumOfSquares
from jaxopt_course.linalg.conjugate_gradients import conjugate_gradients
from jaxopt_course.linalg.generic import generic_vector
from jaxopt_course.linalg.magnitudes import relative_size
from jaxopt_course.linalg.products import finite_part
from jaxopt_course.verdict.minimum.stop import Stationarity, Steps
from jaxopt_course.verdict.minimum.watch import MinimumWatch

# The share of the cost that does not matter. It is a tenth of a unit of χ² for 10,000 residuals.
SLIGHT = 1e-5
# An unknown is drifting if a step changes it by this share, for a gain of this share of `SLIGHT`.
DRIFT, GAIN = 0.05, 0.5
# Preconditioned by the model, a direction in which only the Hessian curves shows at once.
PRODUCTS = 4


@dataclass(frozen=True)
class SettledCost(Stationarity[SumOfSquares]):
    def observe(
        self, problem: SumOfSquares, watch: MinimumWatch, trip: Trip, tol: Tol
    ) -> tuple[MinimumWatch, Array]:
        before, point = trip.before, trip.point
        watch, reason = super().observe(problem, watch, trip, tol)
        if tol is not None or not self.descends:
            return watch, reason
        gain = before.value - point.value
        drifts = relative_size(point.x - before.x, point.x, watch.extent) >= DRIFT
        is_spent = gain <= jnp.where(drifts, GAIN * SLIGHT * point.value, before.noise)
        stops = (reason == Reason.RUNNING) & trip.accepted & is_spent
        return watch, first_that_holds((stops, Reason.UNDER_REVIEW), otherwise=reason)

    def is_still(
        self, problem: SumOfSquares, watch: MinimumWatch, trip: Trip, steps: Steps, tol: Tol
    ) -> Array:
        """No Newton steps follow, so the method does not hand over early."""
        return steps.are_over(problem.eps, tol)

    def has_certificate(self, problem: SumOfSquares) -> bool:
        return True

    def certify(
        self, problem: SumOfSquares, watch: MinimumWatch, point: Point, tol: Tol
    ) -> Verdict[MinimumWatch]:
        here = problem.linearize(point.x)
        promise = promised_decrease(problem, here)
        is_settled = jnp.abs(promise) <= SLIGHT * here.value + here.noise
        is_sound = self.descends & ~_may_fall(problem, here)
        is_lower = here.value < jnp.minimum(watch.lowest_value, watch.start_value) - here.noise
        reason = first_that_holds(
            (tol is not None and is_sound & (point.optimality <= tol), Reason.TOLERANCE_MET),
            (tol is not None, Reason.UNDER_REVIEW),
            (is_sound & (jnp.abs(promise) <= SETTLED * here.noise), Reason.ROUNDING_FLOOR),
            (is_sound & is_settled, Reason.COST_SETTLED),
            (is_sound & is_lower, Reason.RUNNING),
            otherwise=Reason.UNDER_REVIEW,
        )
        lowest = jnp.where(reason == Reason.RUNNING, here.value, watch.lowest_value)
        return Verdict(point, reason, jnp.int32(1), watch._replace(lowest_value=lowest))

    def review(
        self, problem: SumOfSquares, watch: MinimumWatch, point: Point, tol: Tol
    ) -> Verdict[MinimumWatch]:
        verdict, usual = self.certify(problem, watch, point, tol), super().review
        is_open = verdict.reason == Reason.UNDER_REVIEW
        return rarely(is_open, lambda: usual(problem, watch, point, tol), verdict)


def promised_decrease(problem: SumOfSquares, point: Point) -> Array:
    """What the linear model expects of a move that is about as long as x at most."""
    step = problem.damped_step(point, problem.relative_damping(point, SLIGHT))
    return problem.predicted_decrease(point, step)


def _may_fall(problem: SumOfSquares, point: Point) -> Array:
    """Whether the damped Hessian is not definite, or the model misses an unknown."""
    face, lengths = problem.at_solution(point.x), point.model.lengths
    damping = jnp.hypot(problem.relative_damping(point, SLIGHT), NEARBY(problem.eps) * lengths)
    hessian, solve = (face.hessian_operator(point.x), problem.factor(point, damping).solve)
    probe = conjugate_gradients(
        lambda v: finite_part(hessian(v)) + damping**2 * v,
        face.restrict(generic_vector(point.x) * lengths),
        NEARBY(problem.eps),
        PRODUCTS,
        precondition=lambda r: face.restrict(solve(face.restrict(r))),
    )
    return probe.indefinite | jnp.any(face.restrict(lengths == 0))
