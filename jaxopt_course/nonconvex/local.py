"""Local solves inside a global search."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxopt_course.constrained.interior_point import InteriorPoint
from jaxopt_course.constrained.lbfgsb import LBFGSB
from jaxopt_course.constrained.verdict.stop import KKTConditions
from jaxopt_course.core.loop import Limits, Loop, Run
from jaxopt_course.core.method import Criterion, Method, Tol, Verdict
from jaxopt_course.core.point import Point
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.rarely import rarely
from jaxopt_course.core.status import Reason, Status, status_of
from jaxopt_course.engine.batching.schedule import with_batching
from jaxopt_course.nonconvex.compass import compass_search
from jaxopt_course.nonconvex.problem import ConstrainedLandscape, Ends, Landscape
from jaxopt_course.tracing.jaxprs import Program
from jaxopt_course.unconstrained.nelder_mead import NelderMead
from jaxopt_course.unconstrained.simplex_verdict import Collapse
from jaxopt_course.verdict.minimum.stop import Stationarity

# Nelder-Mead takes some 50·n² evaluations to collapse, one after another.
LARGEST_SIMPLEX = 64
POLISHING_MU = 1e-5


class Descent(Stationarity[Problem]):
    """For the many solves of a search. They need no verdict, which is most of the compiling."""

    review = Criterion.review


class Approach(KKTConditions):
    """The same with constraints."""

    review = Criterion.review


def descend(problem: Landscape, x: Array, steps: int) -> Ends:
    """Where a local solve has got to after at most this many steps."""
    if isinstance(problem, ConstrainedLandscape):
        loop = Loop(problem.constrained, InteriorPoint(), Approach(), Limits(None, steps))
        end = solve(loop, x)
        return Ends(end.point.x, problem.value(end.point.x), end.evaluations + 1)
    if not problem.by_differences:
        end = solve(Loop(problem, LBFGSB(), Descent(True), Limits(None, steps)), x)
    else:
        end = solve(Loop(problem, NelderMead(), Collapse(), Limits(None, steps)), x)
    return Ends(end.point.x, end.point.value, end.evaluations)


def polish_if_smooth(problem: Problem, point: Point, tol: Tol) -> Verdict[None]:
    """What `polish` gives, if the certificate alone settles it, and otherwise `UNDER_REVIEW`."""
    if problem.by_differences or not problem.is_small:
        return Verdict(point, jnp.int32(Reason.UNDER_REVIEW), jnp.int32(0), None)
    return attempt(_loop(problem, LBFGSB(), Stationarity(True), tol), point.x)


def attempt(loop: Loop, x: Array) -> Verdict[None]:
    """A solve with no rescue. Unless it converges, its point stays `UNDER_REVIEW`."""
    found = solve(loop, x, Loop.first_attempt)
    is_settled = status_of(found.reason) == Status.CONVERGED
    return found._replace(reason=jnp.where(is_settled, found.reason, Reason.UNDER_REVIEW))


def polish(problem: Problem, point: Point, tol: Tol) -> Verdict[None]:
    """A local minimum from the point. Values alone take over where the gradient is no guide."""

    def by_values(point: Point) -> Verdict[None]:
        if problem.size > LARGEST_SIMPLEX:
            return compass_search(problem, point, tol)
        return solve(_loop(problem, NelderMead(), Collapse(), tol), point.x)

    if problem.by_differences:
        return by_values(point)
    first = solve(_loop(problem, LBFGSB(), Stationarity(True), tol), point.x)

    def go_on() -> Verdict[None]:
        second = by_values(first.point)
        return second._replace(evaluations=first.evaluations + second.evaluations)

    return rarely(status_of(first.reason) != Status.CONVERGED, go_on, first)


def constrained_polish(problem: ConstrainedLandscape, tol: Tol) -> Loop:
    """The barrier starts low, so as not to push the point out of its basin."""
    return _loop(problem.constrained, InteriorPoint(), KKTConditions(POLISHING_MU), tol)


def _loop(problem: Problem, method: Method, criterion: Criterion, tol: Tol) -> Loop:
    return Loop(problem, method, criterion, Limits(tol, method.default_max_steps))


def solve(loop: Loop, x: Array, stage: Callable[[Loop, Array], Run] = Loop.solve) -> Verdict[None]:
    """It is batched like any solve, and its point has no gradient."""

    def verdict(x: Array) -> Verdict[None]:
        run = stage(loop, x)
        return Verdict(run.best._replace(gradient=x[:0]), run.reason, run.nfev, None)

    program, captured = Program.trace(verdict, x)
    return with_batching(program)(captured, x)
