"""Local solves inside a global search."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.constrained.lbfgsb import LBFGSB
from jaxopt_course.core.loop import Limits, Loop
from jaxopt_course.core.method import Method, Verdict
from jaxopt_course.core.objective import Objective
from jaxopt_course.core.point import Point
from jaxopt_course.core.status import Status, status_of
from jaxopt_course.engine.batching.schedule import with_batching
from jaxopt_course.engine.tracing.jaxprs import Program
from jaxopt_course.engine.tracing.modes import Modes
from jaxopt_course.unconstrained.nelder_mead import NelderMead
from jaxopt_course.verdict.choice import criterion_for
from jaxopt_course.verdict.minimum.stop import Stationarity


def local_method(objective: Objective) -> Method:
    return NelderMead() if objective.first_order == Modes(False, False) else LBFGSB()


def solve_locally(objective: Objective, method: Method, x: Array, limits: Limits) -> Verdict:
    """It is batched like any solve, and its point has no gradient."""
    criterion = criterion_for(method, Stationarity(method.descends))

    def solve(x: Array) -> Verdict:
        run = Loop(objective, method, criterion, limits, None).solve(x)
        return Verdict(run.best._replace(gradient=x[:0]), run.reason, run.nfev, None)

    program, captured = Program.trace(solve, x)
    return with_batching(program)(captured, x)


def polish(objective: Objective, point: Point, tol: Any) -> Verdict:
    """A local minimum from the point. Nelder-Mead takes over where the gradient is no guide."""

    def run(method: Method, x: Array) -> Verdict:
        return solve_locally(objective, method, x, Limits(tol, method.default_max_steps))

    method = local_method(objective)
    first = run(method, point.x)
    if isinstance(method, NelderMead):
        return first

    def by_values() -> Verdict:
        second = run(NelderMead(), first.point.x)
        return second._replace(evaluations=first.evaluations + second.evaluations)

    return lax.cond(status_of(first.reason) == Status.CONVERGED, lambda: first, by_values)


def values_at(objective: Objective, points: Array) -> Array:
    """The cost at each row. One that is not finite counts as infinitely high."""
    values = jax.vmap(objective.value)(points)
    return jnp.where(jnp.isfinite(values), values, jnp.inf)
