"""The verdict on an integer program: its best point is optimal once no open node can beat it."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.method import Tol, Trip, Verdict
from jaxopt_course.core.point import Point
from jaxopt_course.core.status import Reason, first_that_holds
from jaxopt_course.programming.gap import Search
from jaxopt_course.programming.method import Evidence
from jaxopt_course.programming.program import QuadraticProgram
from jaxopt_course.programming.verdict import Certificates, ProgramWatch, answer


@dataclass(frozen=True)
class Gap(Certificates):
    """`tol` and `optimality` refer to `fun − lower_bound`."""

    def init(self, problem: QuadraticProgram, x0: Array) -> ProgramWatch:
        endless = jnp.full((), jnp.inf, x0.dtype)
        return super().init(problem, x0)._replace(search=Search(endless, -endless))

    def observe(
        self, problem: QuadraticProgram, watch: ProgramWatch, trip: Trip[Evidence], tol: Tol
    ) -> tuple[ProgramWatch, Array]:
        claim, search = trip.readings
        done = claim.is_final | trip.point.meets(tol)
        reason = first_that_holds((done, Reason.UNDER_REVIEW), otherwise=Reason.RUNNING)
        return watch._replace(claim=claim, search=search), reason

    def review(
        self, problem: QuadraticProgram, watch: ProgramWatch, point: Point, tol: Tol
    ) -> Verdict[ProgramWatch]:
        program, claim, search = watch.program, watch.claim, watch.search
        is_feasible = (search.best < jnp.inf) & program.meets_rows(claim.x)
        has_ray, gap = watch.has_ray | program.is_ray(claim.ray), search.gap(program)
        reason = first_that_holds(
            (has_ray & is_feasible, Reason.HAS_RAY),
            (has_ray & ~watch.has_ray, Reason.RUNNING),
            (is_feasible & (gap <= (0 if tol is None else tol)), Reason.PROVED_OPTIMAL),
            (search.bound == jnp.inf, Reason.NO_INTEGER_POINT),
            otherwise=Reason.NODES_LOST,
        )
        point = answer(problem, program, claim.x, claim.y)._replace(optimality=gap)
        return Verdict(point, reason, jnp.int32(0), watch._replace(has_ray=has_ray))

    def reported(self, watch: ProgramWatch, point: Point) -> dict[str, Array]:
        bound = watch.search.bound * watch.program.cost_unit
        is_unbounded = watch.has_ray & (bound < jnp.inf)
        return {"lower_bound": jnp.where(is_unbounded, -jnp.inf, bound)}
