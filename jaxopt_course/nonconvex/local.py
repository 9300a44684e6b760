"""Local solves inside a global search."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_course.constrained.lbfgsb import LBFGSB
from jaxopt_course.core.loop import Limits, Loop, Run
from jaxopt_course.core.method import Criterion, Method, Verdict
from jaxopt_course.core.modes import Modes
from jaxopt_course.core.point import Point
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.rarely import rarely
from jaxopt_course.core.status import Reason, Status, status_of
from jaxopt_course.engine.batching.schedule import with_batching
from jaxopt_course.nonconvex.compass import compass_search
from jaxopt_course.tracing.jaxprs import Program
from jaxopt_course.unconstrained.nelder_mead import NelderMead
from jaxopt_course.verdict.choice import criterion_for
from jaxopt_course.verdict.minimum.stop import Stationarity

# Nelder-Mead takes some 50·n² evaluations to collapse, one after another.
LARGEST_SIMPLEX = 64


class Descent(Stationarity):
    """For the many solves of a search. They need no verdict, which is most of the compiling."""

    review = Criterion.review


def has_gradient(problem: Problem) -> bool:
    return problem.first_order != Modes(False, False)


def descend(problem: Problem, x: Array, steps: int) -> Verdict:
    """At most this many steps downhill."""
    method = LBFGSB() if has_gradient(problem) else NelderMead()
    return _solve(_loop(problem, method, None, steps, Descent).solve, x)


def polish_if_smooth(problem: Problem, point: Point, tol: Any) -> Verdict:
    """What `polish` gives, if the certificate alone settles it, and otherwise `UNDER_REVIEW`."""
    if not (has_gradient(problem) and problem.is_small):
        return Verdict(point, jnp.int32(Reason.UNDER_REVIEW), jnp.int32(0), None)
    loop = _loop(problem, LBFGSB(), tol, LBFGSB.default_max_steps)
    found = _solve(lambda x: loop.attempt(loop.prepare(x)), point.x)
    is_settled = status_of(found.reason) == Status.CONVERGED
    return found._replace(reason=jnp.where(is_settled, found.reason, Reason.UNDER_REVIEW))


def polish(problem: Problem, point: Point, tol: Any) -> Verdict:
    """A local minimum from the point. Values alone take over where the gradient is no guide."""

    def run(method: Method, x: Array) -> Verdict:
        return _solve(_loop(problem, method, tol, method.default_max_steps).solve, x)

    def by_values(point: Point) -> Verdict:
        if problem.size > LARGEST_SIMPLEX:
            return compass_search(problem, point, tol)
        return run(NelderMead(), point.x)

    if not has_gradient(problem):
        return by_values(point)
    first = run(LBFGSB(), point.x)

    def go_on() -> Verdict:
        second = by_values(first.point)
        return second._replace(evaluations=first.evaluations + second.evaluations)

    return rarely(status_of(first.reason) != Status.CONVERGED, go_on, first)


def _loop(
    problem: Problem, method: Method, tol: Any, steps: int, usual: type = Stationarity
) -> Loop:
    criterion = criterion_for(method, usual(method.descends))
    return Loop(problem, method, criterion, Limits(tol, steps), None)


def _solve(solve: Callable[[Array], Run], x: Array) -> Verdict:
    """It is batched like any solve, and its point has no gradient."""

    def verdict(x: Array) -> Verdict:
        run = solve(x)
        return Verdict(run.best._replace(gradient=x[:0]), run.reason, run.nfev, None)

    program, captured = Program.trace(verdict, x)
    return with_batching(program)(captured, x)
