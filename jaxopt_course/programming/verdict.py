"""The verdict on a program. Nothing is taken on a method's word: each status has a certificate.

An optimum has multipliers that close the duality gap. An infeasible program has a combination of
rows that no x in the box can meet. An unbounded one has a ray and a feasible point, so when a
method finds a ray first, it is run again without the cost to look for the point.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.constrained.conditions import KKT
from jaxopt_course.core.method import Criterion, Tol, Trip, Verdict
from jaxopt_course.core.point import ABSENT, Point
from jaxopt_course.core.status import Reason, Status, first_that_holds, status_of
from jaxopt_course.core.tolerances import HALF_DIGITS, TIGHT
from jaxopt_course.linalg.entries import largest_along, scaled, times_number
from jaxopt_course.linalg.factors.augmented import Augmented
from jaxopt_course.linalg.factors.cholesky import inverse_factor, least_shift
from jaxopt_course.linalg.products import diagonal, diagonal_matrix, dot, positive_or
from jaxopt_course.programming.active_set_newton import ActiveSetNewton
from jaxopt_course.programming.gap import Search
from jaxopt_course.programming.method import Evidence
from jaxopt_course.programming.program import QuadraticProgram
from jaxopt_course.programming.scaled import Claim, Earlier, Scaled, scale


class ProgramWatch(NamedTuple):
    program: Scaled
    claim: Claim
    has_ray: Array
    search: Search = ABSENT  # For an integer program.
    earlier: Earlier | None = None


@dataclass(frozen=True)
class Certificates(Criterion[QuadraticProgram, ProgramWatch]):
    """`tol` and `optimality` refer to the relative error in the conditions for an optimum."""

    resumes: bool = False  # Whether a warm start tries Newton's steps on its active set.
    conditions = KKT()

    def init(self, problem: QuadraticProgram, x0: Array) -> ProgramWatch:
        program, no = scale(problem), jnp.bool(False)
        return ProgramWatch(program, Claim(x0, program.b, x0, no), no)

    def warmed(
        self, problem: QuadraticProgram, watch: ProgramWatch, earlier: Point
    ) -> ProgramWatch:
        return watch._replace(earlier=Earlier.of(watch.program, earlier))

    def resumption(
        self,
        problem: QuadraticProgram,
        watch: ProgramWatch,
        earlier: Point,
        tol: Tol,
        max_steps: Array,
    ) -> ActiveSetNewton[ProgramWatch] | None:
        def judge(claim: Claim) -> Verdict[ProgramWatch]:
            verdict = self.review(problem, watch._replace(claim=claim), earlier, tol)
            holds = claim.is_final & (status_of(verdict.reason) == Status.CONVERGED)
            holds &= _refusal(problem, watch.program) == Reason.RUNNING
            reason = first_that_holds((holds, verdict.reason), otherwise=Reason.RUNNING)
            return verdict._replace(reason=reason, watch=watch)

        if not (self.resumes and watch.earlier):
            return None
        return ActiveSetNewton(
            problem.system, watch.program, watch.earlier, earlier, max_steps, judge
        )

    def begin(
        self, problem: QuadraticProgram, watch: ProgramWatch, trip: Trip[Evidence], tol: Tol
    ) -> tuple[ProgramWatch, Array]:
        return watch._replace(claim=trip.readings.claim), _refusal(problem, watch.program)

    def observe(
        self, problem: QuadraticProgram, watch: ProgramWatch, trip: Trip[Evidence], tol: Tol
    ) -> tuple[ProgramWatch, Array]:
        claim = trip.readings.claim
        reason = first_that_holds((claim.is_final, Reason.UNDER_REVIEW), otherwise=Reason.RUNNING)
        return watch._replace(claim=claim), reason

    def review(
        self, problem: QuadraticProgram, watch: ProgramWatch, point: Point, tol: Tol
    ) -> Verdict[ProgramWatch]:
        program, claim, enough = watch.program, watch.claim, HALF_DIGITS(problem.eps)
        x = program.cleaned(claim.x)
        violation = program.violation(x)
        error, is_feasible = jnp.maximum(program.error(x, claim.y), violation), violation <= enough
        has_ray = watch.has_ray | program.is_ray(claim.ray)
        reason = first_that_holds(
            (has_ray & is_feasible, Reason.HAS_RAY),
            (~has_ray & (error <= enough) & (tol is None), Reason.ROUNDING_FLOOR),
            (tol is not None and ~has_ray & (error <= tol), Reason.TOLERANCE_MET),
            (program.proves_infeasible(claim.y), Reason.CONTRADICTION),
            (has_ray & ~watch.has_ray, Reason.RUNNING),
            (error <= enough, Reason.TOLERANCE_TOO_TIGHT),
            otherwise=Reason.UNCERTIFIED,
        )
        point = answer(problem, program, x, claim.y)._replace(optimality=error)
        return Verdict(point, reason, jnp.int32(0), watch._replace(has_ray=has_ray))

    def reviews_when_spent(self, tol: Tol) -> bool:
        return True


def answer(problem: QuadraticProgram, program: Scaled, x: Array, y: Array) -> Point:
    """The point in the user's units. A multiplier below its constraint's slack becomes zero."""
    y = program.signed(y)
    costs = program.reduced_costs(x, y)
    y = jnp.where(program.is_equality | (y > program.b - dot(program.A, x) + problem.eps), y, 0)
    is_fixed = (program.lower == program.upper) | problem.is_integer
    lower = jnp.where(is_fixed | (costs > x - program.lower + TIGHT(program.eps)), costs, 0)
    upper = jnp.where(~is_fixed & (-costs > program.upper - x + TIGHT(program.eps)), -costs, 0)
    rows = (program.y_unit * jnp.where(program.is_equality, -y, y))[: problem.given]
    unit = program.cost_unit / program.x_unit
    point = problem.evaluate_value(problem.project(program.x_unit * x))
    return point._replace(dual=jnp.concatenate([rows, unit * lower, unit * upper]))


def _refusal(problem: QuadraticProgram, program: Scaled) -> Array:
    """Why no method can take the program, or else `RUNNING`."""
    coefficients = jax.tree.leaves((program.P, program.q, program.A, program.b))
    is_finite = jnp.all(jnp.stack([jnp.all(jnp.isfinite(part)) for part in coefficients]))
    return first_that_holds(
        (~is_finite, Reason.BAD_COEFFICIENTS),
        (program.P is not None and ~_is_convex(problem, program), Reason.NOT_CONVEX),
        (jnp.any(program.lower > program.upper), Reason.NO_INTEGER_POINT),
        otherwise=Reason.RUNNING,
    )


def _is_convex(problem: QuadraticProgram, program: Scaled) -> Array:
    """Whether P, scaled to a unit diagonal and shifted by rounding, has a Cholesky factor."""
    P, n, eps = program.P, problem.size, problem.eps
    largest = jnp.max(largest_along(P, 1))
    unit = lax.rsqrt(positive_or(diagonal(P), positive_or(eps * largest, 1)))
    P, shift = scaled(P, unit, unit), jnp.full_like(unit, 4 * n**0.5 * least_shift(n, eps))
    if problem.system:
        no_rows, ones = times_number(program.A, 0 * largest), jnp.ones_like(program.b)
        return Augmented.of(problem.system, P, no_rows, shift, ones).has_minimum
    return inverse_factor(P + diagonal_matrix(shift))[1] > 0
