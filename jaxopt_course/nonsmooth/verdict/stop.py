"""When a proximal method stops, and what follows.

The method stops when its steps are short. Short steps prove nothing, so Newton's method is applied
to R(x) = x − prox(x − t·∇f). Its steps supply the last digits, and the point is a solution if they
become negligible and no probe finds a lower one. Otherwise the method goes on, to shorter steps.
A `tol` that is met takes the place of the test on Newton's steps.
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.core.method import Criterion, Tol, Trip, Verdict
from jaxopt_course.core.point import Point
from jaxopt_course.core.status import Reason, first_that_holds
from jaxopt_course.core.tolerances import HALF_DIGITS, LARGEST_NEGLIGIBLE, LOOSE
from jaxopt_course.core.trees import select
from jaxopt_course.linalg.products import norm
from jaxopt_course.nonsmooth.composite import Composite
from jaxopt_course.nonsmooth.conditions import ProximalFixedPoint
from jaxopt_course.nonsmooth.proximal_gradient import PlainStep
from jaxopt_course.nonsmooth.verdict.polish import NewtonOnResidual
from jaxopt_course.nonsmooth.verdict.surroundings import survey
from jaxopt_course.nonsmooth.verdict.watch import ProximalWatch
from jaxopt_course.verdict.runaway import falls_forever, first_value

# The relative size of step at which the method first hands over, and its factor each time after.
FIRST_TARGET, TIGHTER = 1e-5, 1e-2
# It also hands over after so many trips, which helps where the curvatures differ widely.
LONGEST_RUN = 500
# The solve has stalled after so many rounds in a row that do not lower the cost.
MOST_IDLE_ROUNDS = 4
# The method chooses its steps where it starts, and they are the units of the verdict. If the end
# calls for steps that differ by this factor, it starts again.
OUTGROWN = 16


@dataclass(frozen=True)
class ProximalResidual(Criterion[Composite, ProximalWatch]):
    """`tol` bounds R/t, which is the gradient wherever the term does not act."""

    conditions = ProximalFixedPoint()

    def init(self, problem: Composite, x0: Array) -> ProximalWatch:
        unknown, size, zero = jnp.full((), jnp.inf, x0.dtype), jnp.abs(x0), jnp.int32(0)
        target = jnp.full_like(unknown, max(FIRST_TARGET, HALF_DIGITS(problem.eps)))
        steps, none = jnp.ones_like(x0), jnp.zeros_like(unknown)
        return ProximalWatch(
            jnp.max(size), unknown, size, steps, none, target, zero, unknown, zero, none, none
        )

    def observe(
        self, problem: Composite, watch: ProximalWatch, trip: Trip[PlainStep], tol: Tol
    ) -> tuple[ProximalWatch, Array]:
        point, (units, residual, rounding) = trip.point, trip.readings
        watch = watch._replace(
            start_value=first_value(watch.start_value, point),
            extent=jnp.maximum(watch.extent, jnp.abs(point.x)),
            steps=units,
            rounding=rounding,
            trips=watch.trips + 1,
        )
        unit = lax.rsqrt(units)
        is_short = norm(unit * residual) <= watch.target * norm(unit * watch.extent)
        stops = is_short | (watch.trips >= LONGEST_RUN)
        stops |= tol is not None and point.optimality <= tol
        return watch, first_that_holds(
            (falls_forever(point, watch.start_size, watch.start_value), Reason.FALLS_FOREVER),
            (stops, Reason.UNDER_REVIEW),
            otherwise=Reason.RUNNING,
        )

    def review(
        self, problem: Composite, watch: ProximalWatch, point: Point, tol: Tol
    ) -> Verdict[ProximalWatch]:
        polished = NewtonOnResidual(problem, watch, point, tol).run()
        point, length = polished.best.point.bare, polished.best.length
        lower, falls, descent, probes = survey(problem, watch, point, polished.notes.weakest)
        is_settled = polished.is_settled & (length <= min(LOOSE(problem.eps), LARGEST_NEGLIGIBLE))
        is_settled &= descent == 0
        has_fallen = point.value + point.noise + watch.rounding < watch.reviewed
        idle = jnp.where(has_fallen, 0, watch.idle + 1)
        growth = problem.natural_steps(point.x) / watch.steps
        fits = ~jnp.any(jnp.maximum(growth, 1 / growth) > OUTGROWN)
        reason = first_that_holds(
            (falls, Reason.RUNNING),
            (fits & (tol is not None and point.optimality <= tol), Reason.TOLERANCE_MET),
            (
                fits & is_settled,
                Reason.ROUNDING_FLOOR if tol is None else Reason.TOLERANCE_TOO_TIGHT,
            ),
            (idle < MOST_IDLE_ROUNDS, Reason.RUNNING),
            otherwise=Reason.NO_PROGRESS,
        )
        target = jnp.maximum(TIGHTER * watch.target, problem.eps)
        watch = watch._replace(target=target, trips=jnp.int32(0), reviewed=point.value, idle=idle)
        watch = watch._replace(softness=polished.notes.softness, descent=descent)
        point = select(falls, lower, point)
        return Verdict(point, reason, polished.evaluations + probes, watch)
