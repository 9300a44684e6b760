"""Everything rare, for a constrained problem.

Beside a saddle, the method starts again. From a point that is not feasible, the violation is
minimised. If some stays, that may only be a poor basin, so it is minimised again from the user's
start and from points around that.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.constrained.problem import Constrained
from jaxopt_course.constrained.verdict.interior import (
    holds_inside,
    negligible_change,
    unit_at,
    without_inactive,
)
from jaxopt_course.constrained.verdict.polish import KKTPolish
from jaxopt_course.constrained.verdict.restoration import restore
from jaxopt_course.constrained.verdict.surroundings import survey
from jaxopt_course.constrained.verdict.watch import KKTWatch
from jaxopt_course.core.method import Tol, Verdict
from jaxopt_course.core.point import Point, largest_magnitude
from jaxopt_course.core.rarely import rarely
from jaxopt_course.core.status import Reason, Status, first_that_holds, status_of
from jaxopt_course.core.tolerances import HALF_DIGITS
from jaxopt_course.core.trees import select
from jaxopt_course.linalg.generic import generic_vector
from jaxopt_course.linalg.magnitudes import typical_magnitudes, working_size
from jaxopt_course.linalg.products import combine

MOST_RESCUES = 20
# The starts from which the violation is minimised, before it is said to stay.
STARTS = 5
# The factor for the method's target, after it has handed over in vain.
TIGHTER = 1e-2
# The μ to go on with after a step away from a saddle.
MU_AFTER_ESCAPE = 1e-5


def rescue(
    problem: Constrained, watch: KKTWatch, point: Point, polished: KKTPolish, tol: Tol
) -> Verdict[KKTWatch]:
    found = polished.best
    size, eps, value = working_size(point.x, watch.extent), problem.eps, found.point.value
    arrived = found.is_solution if tol is None else found.point.optimality <= tol
    is_stationary, may_go_on = arrived | found.is_solution, watch.rescues < MOST_RESCUES
    is_indefinite = found.factor.shift > HALF_DIGITS(eps)
    beside, falls, in_valley, is_singular, samples = survey(problem, found, found.local.scaling.x)
    in_valley &= is_stationary & (tol is None)
    is_new = value + found.point.noise < watch.saddle_value - HALF_DIGITS(eps) * jnp.abs(value)
    escapes = is_stationary & (is_indefinite | falls) & is_new & may_go_on
    here = problem.evaluate(point.x)._replace(dual=point.dual)
    slope = here.gradient - combine(here.dual, here.jacobian)
    unit = unit_at(problem, here, size, watch.cost_unit)
    negligible = negligible_change(problem, here, size, unit)
    # At a degenerate solution no set of active rows works, but the method's multipliers do.
    is_inside = holds_inside(problem, here, slope, size, negligible) & ~is_stationary
    is_inside &= (watch.promise <= negligible) & (tol is None)
    is_stuck = ~is_stationary & ~is_inside & ~watch.is_close
    wanted = is_stuck & ~problem.is_feasible(here, size)
    other, is_infeasible, spent = _restored(problem, watch, point, wanted)
    inside = without_inactive(problem, here, slope, size, negligible).bare

    reason = first_that_holds(
        (escapes, Reason.RUNNING),
        (is_stationary & is_indefinite & ~found.has_loose_rows, Reason.NOT_A_MINIMUM),
        (in_valley & may_go_on & ~is_singular, Reason.RUNNING),
        (in_valley, Reason.ILL_CONDITIONED),
        (arrived, Reason.ROUNDING_FLOOR if tol is None else Reason.TOLERANCE_MET),
        (is_stationary, Reason.TOLERANCE_TOO_TIGHT),
        (is_inside, Reason.HALF_DIGITS),
        (is_infeasible, Reason.LEAST_VIOLATION),
        (may_go_on, Reason.RUNNING),
        otherwise=Reason.NO_MULTIPLIERS,
    )
    reached = select(is_stationary, found.point, select(is_inside, inside, other))
    reached = reached._replace(x=jnp.where(escapes, beside, reached.x))
    tighter = jnp.maximum(TIGHTER * watch.target, 10 * eps)
    watch = watch._replace(
        mu=jnp.where(escapes, MU_AFTER_ESCAPE, watch.mu),
        target=jnp.where(watch.is_close & ~escapes, tighter, watch.target),
        saddle_value=jnp.where(escapes, value, watch.saddle_value),
        short=jnp.int32(0),
        rescues=watch.rescues + 1,
    )
    return Verdict(reached, reason, polished.evaluations + spent + samples, watch)


def _restored(
    problem: Constrained, watch: KKTWatch, point: Point, wanted: Array
) -> tuple[Point, Array, Array]:
    """The point of least violation, whether a violation stays there, and the evaluations."""

    def attempt(carry: tuple[Array, tuple[Point, Array, Array]]) -> tuple:
        k, (best, is_infeasible, spent) = carry
        shake = generic_vector(point.x, k + STARTS * watch.rescues) * (k - 1)
        other = watch.start + shake * jnp.maximum(typical_magnitudes(watch.start), 1)
        run = restore(problem, jnp.where(k == 0, point.x, other), watch.rows)
        there, has_converged = (
            problem.evaluate(run.best.x),
            status_of(run.reason) == Status.CONVERGED,
        )
        violation = largest_magnitude(problem.violations(there.output))
        is_feasible = problem.is_feasible(there, working_size(there.x, watch.extent))
        end = point._replace(x=there.x, value=there.value, optimality=violation)
        is_infeasible = jnp.where(k == 0, has_converged, is_infeasible) & ~is_feasible
        return k + 1, (select((k == 0) | is_feasible, end, best), is_infeasible, spent + run.nfev)

    def restored() -> tuple[Point, Array, Array]:
        starts = 2 if problem.system else STARTS
        first = jnp.int32(0), (point, jnp.bool(True), jnp.int32(0))
        return lax.while_loop(lambda carry: carry[1][1] & (carry[0] < starts), attempt, first)[1]

    as_it_is = point, jnp.bool(False), jnp.int32(0)
    if not problem.given:
        return as_it_is
    return rarely(wanted, restored, as_it_is)
