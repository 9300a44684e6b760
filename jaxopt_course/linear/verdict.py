"""When a linear solve stops, and whether it has succeeded.

The residual that a method updates drifts away from b − Ax, and keeps falling after the true one
has stopped. So it only calls for a review, which computes the true residual. If that is not yet
small, the method starts again from it, which is iterative refinement.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.conditions import Conditions, Factor
from jaxopt_course.core.loop import Limits, Loop
from jaxopt_course.core.method import Criterion, Tol, Trip, Verdict
from jaxopt_course.core.point import Point
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.status import Reason, first_that_holds
from jaxopt_course.core.tolerances import HALF_DIGITS, LOOSE, WORKING
from jaxopt_course.linalg.generic import generic_vector
from jaxopt_course.linalg.products import LinearMap, dot, norm, positive_or
from jaxopt_course.linear.conjugate_gradients import ConjugateGradients
from jaxopt_course.linear.descent import Obstacles
from jaxopt_course.linear.system import LinearSystem

# The true residual may be this many roundings of the terms in b − Ax.
ROUNDINGS = 16
# A singular A leaves a floor that the residual bounces off. This much growth shows a bounce.
BOUNCE = 8


class ResidualWatch(NamedTuple):
    target: Array  # The updated residual that calls for a review.
    floor: Array  # One below which a bounce does so.
    lowest: Array
    first: Array  # The true residual when the method last started.
    is_blocked: Array


@dataclass(frozen=True)
class SolvedAgain(Factor):
    """Each solution is that of a whole solve, or NaN if that fails."""

    system: LinearSystem

    def solve(self, b: Array) -> Array:
        method = ConjugateGradients()
        limits = Limits(None, method.default_steps(b.size))
        loop = Loop(replace(self.system, b=b), method, TrueResidual(), limits)
        run = loop.solve(jnp.zeros_like(b))
        return jnp.where(run.reason == Reason.ROUNDING_FLOOR, run.best.x, jnp.nan)


class ZeroResidual(Conditions[LinearSystem]):
    needs_regularity_test = False

    def linearize(self, problem: LinearSystem, x: Array) -> tuple[LinearMap, Factor]:
        return problem.output, SolvedAgain(problem.frozen())


@dataclass(frozen=True)
class TrueResidual(Criterion[LinearSystem, ResidualWatch]):
    conditions = ZeroResidual()

    def init(self, problem: Problem, x0: Array) -> ResidualWatch:
        zero = jnp.zeros((), x0.dtype)
        return ResidualWatch(zero, zero, zero, zero, jnp.bool(False))

    def begin(
        self, problem: LinearSystem, watch: ResidualWatch, trip: Trip[Obstacles], tol: Tol
    ) -> tuple[ResidualWatch, Array]:
        residual, eps = trip.point.optimality, problem.eps
        size = positive_or(norm(problem.b), residual)
        target = 2 * eps * size if tol is None else jnp.maximum(tol, eps * residual)
        # A restart has to aim clearly lower, or it would hand the same point back.
        target = jnp.where(watch.first > 0, jnp.minimum(target, residual / 4), target)
        floor = jnp.where(watch.first > 0, 0, WORKING(eps) * size)
        is_finite, is_symmetric = _inspect(problem)
        return ResidualWatch(target, floor, residual, residual, jnp.bool(False)), first_that_holds(
            (~is_finite | ~jnp.isfinite(residual), Reason.BAD_SYSTEM),
            (~is_symmetric, Reason.NOT_SYMMETRIC),
            (residual <= target, Reason.UNDER_REVIEW),
            otherwise=Reason.RUNNING,
        )

    def observe(
        self, problem: LinearSystem, watch: ResidualWatch, trip: Trip[Obstacles], tol: Tol
    ) -> tuple[ResidualWatch, Array]:
        residual, (is_blocked, is_spent) = trip.point.optimality, trip.readings
        bounced = (watch.lowest < watch.floor) & (residual > BOUNCE * watch.lowest)
        done = ~(residual > watch.target) | bounced | is_blocked | is_spent
        watch = watch._replace(lowest=jnp.minimum(watch.lowest, residual), is_blocked=is_blocked)
        return watch, first_that_holds((done, Reason.UNDER_REVIEW), otherwise=Reason.RUNNING)

    def review(
        self, problem: LinearSystem, watch: ResidualWatch, point: Point, tol: Tol
    ) -> Verdict[ResidualWatch]:
        # With b = 0 the iterates would tend to the answer for ever.
        x = jnp.where(jnp.all(problem.b == 0) & (tol is None), 0, point.x)
        point = problem.evaluate(x).bare
        residual, eps, size = point.optimality, problem.eps, norm(problem.b)
        terms = size + norm(problem.output(x * generic_vector(x)))
        # A huge x makes any residual look like rounding, so it must also be small beside b.
        at_floor = residual <= jnp.minimum(ROUNDINGS * eps * terms, LOOSE(eps) * size)
        reason = first_that_holds(
            (~jnp.isfinite(residual), Reason.BAD_SYSTEM),
            (at_floor & (tol is None), Reason.ROUNDING_FLOOR),
            (tol is not None and residual <= tol, Reason.TOLERANCE_MET),
            (watch.is_blocked & ~at_floor, Reason.NO_CURVATURE),
            (residual < watch.first / 2, Reason.RUNNING),
            (at_floor, Reason.TOLERANCE_TOO_TIGHT),
            otherwise=Reason.RESIDUAL_REMAINS,
        )
        return Verdict(point, reason, jnp.int32(2), watch)

    def reviews_when_spent(self, tol: Tol) -> bool:
        return True


def _inspect(system: LinearSystem) -> tuple[Array, Array]:
    """Whether A and the preconditioner are finite, and whether uᵀAv = vᵀAu for generic u and v."""
    u, v = generic_vector(system.b), generic_vector(system.b, 1)
    au, av = system.output(u), system.output(v)
    size = norm(au) + norm(av)
    is_finite = jnp.isfinite(size) & jnp.all(jnp.isfinite(system.precondition(u)))
    return is_finite, jnp.abs(dot(v, au) - dot(u, av)) <= HALF_DIGITS(system.eps) * size
