"""Everything rare, for a constrained problem.

Beside a saddle, the method starts again. From a point that is not feasible, the violation is
minimised: that either gives a new start, or shows that the violation stays.
"""

import jax.numpy as jnp
from jax import Array

from jaxopt_course.constrained.problem import Constrained
from jaxopt_course.core.method import Verdict
from jaxopt_course.core.point import Point, largest_magnitude
from jaxopt_course.core.status import Reason, Status, first_that_holds, status_of
from jaxopt_course.core.tolerances import HALF_DIGITS
from jaxopt_course.core.trees import select
from jaxopt_course.engine.batching.rarely import rarely
from jaxopt_course.linalg.magnitudes import working_size
from jaxopt_course.verdict.constrained.polish import Polished
from jaxopt_course.verdict.constrained.restoration import restore
from jaxopt_course.verdict.constrained.surroundings import survey
from jaxopt_course.verdict.constrained.watch import Watch

MOST_RESCUES = 20
# The factor for the method's target, after it has handed over in vain.
TIGHTER = 1e-2
# The μ to go on with after a step away from a saddle.
MU_AFTER_ESCAPE = 1e-5


def rescue(
    problem: Constrained,
    watch: Watch,
    point: Point,
    found: Polished,
    evaluations: Array,
    tol: Array | None,
) -> Verdict:
    size, eps, value = working_size(point.x, watch.extent), problem.eps, found.point.value
    arrived = found.is_solution if tol is None else found.point.optimality <= tol
    is_stationary, may_go_on = arrived | found.is_solution, watch.rescues < MOST_RESCUES
    is_indefinite = found.factor.shift > HALF_DIGITS(eps)
    beside, falls, in_valley, is_singular, samples = survey(problem, found, size)
    in_valley &= is_stationary & (tol is None)
    is_new = value + found.point.noise < watch.saddle_value - HALF_DIGITS(eps) * jnp.abs(value)
    escapes = is_stationary & (is_indefinite | falls) & is_new & may_go_on
    other, is_infeasible, spent = _restored(problem, watch, point, ~is_stationary & ~watch.is_close)

    reason = first_that_holds(
        (escapes, Reason.RUNNING),
        (is_stationary & is_indefinite & ~found.has_loose_rows, Reason.NOT_A_MINIMUM),
        (in_valley & may_go_on & ~is_singular, Reason.RUNNING),
        (in_valley, Reason.ILL_CONDITIONED),
        (arrived, Reason.ROUNDING_FLOOR if tol is None else Reason.TOLERANCE_MET),
        (is_stationary, Reason.TOLERANCE_TOO_TIGHT),
        (is_infeasible, Reason.LEAST_VIOLATION),
        (may_go_on, Reason.RUNNING),
        otherwise=Reason.NO_MULTIPLIERS,
    )
    reached = select(is_stationary, found.point, other)
    reached = reached._replace(x=jnp.where(escapes, beside, reached.x))
    tighter = jnp.maximum(TIGHTER * watch.target, 10 * eps)
    watch = watch._replace(
        mu=jnp.where(escapes, MU_AFTER_ESCAPE, watch.mu),
        target=jnp.where(watch.is_close & ~escapes, tighter, watch.target),
        saddle_value=jnp.where(escapes, value, watch.saddle_value),
        rescues=watch.rescues + 1,
    )
    return Verdict(reached, reason, evaluations + spent + samples, watch)


def _restored(
    problem: Constrained, watch: Watch, point: Point, wanted: Array
) -> tuple[Point, Array, Array]:
    """The point of least violation, whether a violation stays there, and the evaluations."""

    def is_feasible(x: Array) -> Array:
        return problem.is_feasible(problem.evaluate(x).model, working_size(x, watch.extent))

    def restored() -> tuple[Point, Array, Array]:
        run = restore(problem, point.x, watch.rows)
        x, has_converged = run.best.x, status_of(run.reason) == Status.CONVERGED
        violation = largest_magnitude(problem.violations(problem.constraints(x)))
        end = point._replace(x=x, value=problem.value(x), optimality=violation)
        return end, has_converged & ~is_feasible(x), run.nfev

    as_it_is = point, jnp.bool(False), jnp.int32(0)
    if not problem.given:
        return as_it_is
    return rarely(wanted & ~is_feasible(point.x), restored, as_it_is)
