"""When a constrained method stops, and whether the KKT conditions then hold.

The method hands its point over when it is close, or stuck. The review polishes the point and
checks it. If it is a saddle, the method starts again beside it. If it is not feasible, the review
minimises the violation, and either starts the method again or shows that the violation stays.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.constrained.problem import Constrained, Linearization
from jaxopt_course.core.method import State, Verdict
from jaxopt_course.core.point import Point, largest_magnitude
from jaxopt_course.core.status import Reason, Status, first_that_holds, status_of
from jaxopt_course.core.tolerances import HALF_DIGITS, TIGHT, WORKING
from jaxopt_course.core.trees import select
from jaxopt_course.linalg.magnitudes import typical_magnitudes
from jaxopt_course.linalg.products import dot
from jaxopt_course.verdict.constrained.polish import polish
from jaxopt_course.verdict.constrained.restoration import restore
from jaxopt_course.verdict.constrained.sensitivity import ActiveSetDerivatives
from jaxopt_course.verdict.constrained.surroundings import survey
from jaxopt_course.verdict.runaway import falls_forever, is_bad_start

FIRST_MU = 0.1
# The scaled error at which the method first hands over, and its factor after each vain review.
FIRST_TARGET, TIGHTER = 1e-6, 1e-2
MOST_REVIEWS = 20
# The method is scaled afresh once x or minus the cost has grown by this factor.
OUTGROWN = 1e3
# The method is stuck after so many rejections in a row, or steps in a row that are this short.
MOST_REJECTIONS, MOST_SHORT_STEPS, SHORT = 50, 15, 1e-4
# The μ to go on with after a step away from a saddle.
MU_AFTER_ESCAPE = 1e-5


class Watch(NamedTuple):
    mu: Array  # The method's, and so the one that it starts again with.
    target: Array
    rows: Array  # The method's factors for the constraints.
    is_close: Array  # Whether it met the target.
    start_value: Array
    start_size: Array
    scaled_at: Array  # The sizes of x and of minus the cost when the method last started.
    extent: Array  # The largest magnitude that each component of x has had.
    saddle_value: Array  # At the last point that the review stepped away from.
    rejected: Array
    short: Array
    reviews: Array


@dataclass(frozen=True)
class KKTConditions(ActiveSetDerivatives):
    """It needs the memory of `InteriorPoint`."""

    def init(self, objective: Any, x0: Array) -> Watch:
        unknown, zero = jnp.full((), jnp.inf, x0.dtype), jnp.int32(0)
        return Watch(
            mu=jnp.full_like(unknown, FIRST_MU),
            target=jnp.full_like(unknown, max(FIRST_TARGET, HALF_DIGITS(objective.eps))),
            rows=jnp.ones(objective.is_equality.size, x0.dtype),
            is_close=jnp.bool(False),
            start_value=unknown,
            start_size=largest_magnitude(x0),
            scaled_at=jnp.ones(2, x0.dtype),
            extent=jnp.abs(x0),
            saddle_value=unknown,
            rejected=zero,
            short=zero,
            reviews=zero,
        )

    def begin(
        self, objective: Any, watch: Watch, state: State, tol: Array | None
    ) -> tuple[Watch, Array]:
        point, is_first = state.point, watch.reviews == 0
        watch = watch._replace(
            start_value=jnp.where(is_first, point.value, watch.start_value),
            scaled_at=jnp.maximum(_sizes(point), 1),
            rows=state.memory.scaling.rows,
            rejected=jnp.int32(0),
            short=jnp.int32(0),
        )
        failure = jnp.where(is_first, Reason.BAD_START, Reason.EDGE_OF_DOMAIN)
        return watch, first_that_holds((is_bad_start(point), failure), otherwise=Reason.RUNNING)

    def observe(
        self,
        objective: Any,
        watch: Watch,
        before: Point,
        trial: Point,
        state: State,
        tol: Array | None,
    ) -> tuple[Watch, Array]:
        point, memory, accepted = state.point, state.memory, jnp.asarray(state.accepted)
        size = _size(point.x, watch.extent)
        is_short = (memory.size < SHORT) | (
            largest_magnitude((point.x - before.x) / size) < TIGHT(objective.eps)
        )
        watch = watch._replace(
            mu=memory.mu,
            is_close=memory.error <= watch.target,
            extent=jnp.maximum(watch.extent, jnp.abs(point.x)),
            rejected=jnp.where(accepted, 0, watch.rejected + 1),
            short=jnp.where(accepted, jnp.where(is_short, watch.short + 1, 0), watch.short),
        )
        is_stuck = (watch.rejected > MOST_REJECTIONS) | (watch.short > MOST_SHORT_STEPS)
        is_stuck |= ~(memory.size > 0) | (~accepted & jnp.all(state.trial == point.x))
        falls = falls_forever(point, watch.start_size, watch.start_value)
        is_outgrown = jnp.any(_sizes(point) > OUTGROWN * watch.scaled_at)
        return watch, first_that_holds(
            (falls & _is_within(objective, point.model, size), Reason.FALLS_FOREVER),
            (watch.is_close | is_stuck | is_outgrown, Reason.UNDER_REVIEW),
            otherwise=Reason.RUNNING,
        )

    def review(self, objective: Any, watch: Watch, point: Point, tol: Array | None) -> Verdict:
        size, eps = _size(point.x, watch.extent), objective.eps
        found, evaluations = polish(objective, point, size)
        arrived = found.is_solution if tol is None else found.point.optimality <= tol
        is_stationary = arrived | found.is_solution
        is_indefinite = found.factor.shift > HALF_DIGITS(eps)
        beside, falls, in_valley, is_singular, samples = survey(objective, found, size)
        in_valley &= is_stationary & (tol is None)
        is_new = found.point.value + found.point.noise < watch.saddle_value - HALF_DIGITS(
            eps
        ) * jnp.abs(found.point.value)
        escapes = is_stationary & (is_indefinite | falls) & is_new

        # Where the cost is not needed it is not compiled, which matters for a long one.
        restores = ~is_stationary & ~watch.is_close & ~_is_feasible(objective, point.x, size)

        def restored() -> tuple[Point, Array, Array]:
            run = restore(objective, point.x, watch.rows, restores)
            x = run.best.x
            end = point._replace(x=x, value=objective.value(x))
            remains = ~_is_feasible(objective, x, _size(x, watch.extent))
            return end, remains & (status_of(run.reason) == Status.CONVERGED), run.nfev

        as_it_is = point, jnp.bool(False), jnp.int32(0)
        other, is_infeasible, spent = (
            lax.cond(restores, restored, lambda: as_it_is) if objective.given else as_it_is
        )
        may_go_on = watch.reviews < MOST_REVIEWS
        reason = first_that_holds(
            (escapes & may_go_on, Reason.RUNNING),
            (is_stationary & is_indefinite & ~found.has_loose_rows, Reason.NOT_A_MINIMUM),
            (in_valley & may_go_on & ~is_singular, Reason.RUNNING),
            (in_valley, Reason.ILL_CONDITIONED),
            (arrived, Reason.ROUNDING_FLOOR if tol is None else Reason.TOLERANCE_MET),
            (is_stationary, Reason.TOLERANCE_TOO_TIGHT),
            (is_infeasible, Reason.LEAST_VIOLATION),
            (may_go_on, Reason.RUNNING),
            otherwise=Reason.NO_MULTIPLIERS,
        )
        violation = largest_magnitude(objective.violations(objective.constraints(other.x)))
        other = other._replace(optimality=jnp.where(restores, violation, other.optimality))
        reached = select(is_stationary, found.point, other)
        reached = reached._replace(x=jnp.where(escapes & may_go_on, beside, reached.x))
        tighter = jnp.maximum(TIGHTER * watch.target, 10 * eps)
        watch = watch._replace(
            mu=jnp.where(escapes, MU_AFTER_ESCAPE, watch.mu),
            target=jnp.where(watch.is_close & ~escapes, tighter, watch.target),
            saddle_value=jnp.where(escapes, found.point.value, watch.saddle_value),
            reviews=watch.reviews + 1,
        )
        return Verdict(reached, reason, evaluations + spent + samples + 1, watch)


def _size(x: Array, extent: Array) -> Array:
    """An unknown near zero is measured against its earlier size, up to one."""
    return jnp.maximum(jnp.abs(x), jnp.minimum(typical_magnitudes(extent), 1))


def _sizes(point: Point) -> Array:
    return jnp.stack([largest_magnitude(point.x), -point.value])


def _is_feasible(problem: Constrained, x: Array, size: Array) -> Array:
    values, columns = problem.first_order.transposed_jacobian(problem.constraints, x)
    return _is_within(problem, Linearization(values, columns.T), size)


def _is_within(problem: Constrained, rows: Linearization, size: Array) -> Array:
    values, jacobian = rows
    allowed = WORKING(problem.eps) * dot(jnp.abs(jacobian), size)
    return jnp.all(jnp.abs(problem.violations(values)) <= allowed)
