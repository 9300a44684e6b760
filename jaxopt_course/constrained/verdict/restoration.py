"""The way back from infeasibility: minimise the violation alone, within the bounds."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_course.constrained.problem import Constrained, rows_of
from jaxopt_course.core.loop import Limits, Loop, Run
from jaxopt_course.core.method import Tol, Verdict
from jaxopt_course.core.point import Point
from jaxopt_course.core.problem import STATIC
from jaxopt_course.core.status import Reason, first_that_holds
from jaxopt_course.fitting.levenberg_marquardt import LevenbergMarquardt
from jaxopt_course.fitting.residuals import SumOfSquares
from jaxopt_course.fitting.sparse_verdict import SLIGHT, SettledCost, promised_decrease
from jaxopt_course.tracing.output import Output
from jaxopt_course.verdict.minimum.watch import MinimumWatch

MOST_STEPS = 200


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class Violation(SumOfSquares):
    """Half the sum of the squares of the weighted amounts by which the constraints are broken."""

    weights: Array
    equalities: int = field(metadata=STATIC)

    @property
    def shapes(self) -> Output:
        return Output(jax.eval_shape(jnp.zeros_like, self.weights))

    def call(self, x: Array) -> Output:
        values = self.weights * rows_of(super().call(x))
        is_broken = (jnp.arange(values.size) < self.equalities) | (values < 0)
        return Output(jnp.where(is_broken, values, 0))


@dataclass(frozen=True)
class LeastViolation(SettledCost):
    """The linear model decides alone. At a saddle, the rescue's other starts lead away."""

    def review(
        self, problem: SumOfSquares, watch: MinimumWatch, point: Point, tol: Tol
    ) -> Verdict[MinimumWatch]:
        here = problem.linearize(point.x)
        is_settled = promised_decrease(problem, here) <= SLIGHT * here.value + here.noise
        reason = first_that_holds((is_settled, Reason.COST_SETTLED), otherwise=Reason.NO_PROGRESS)
        return Verdict(point, reason, jnp.int32(1), watch)


def restore(problem: Constrained, x: Array, weights: Array) -> Run:
    """If this converges with a violation left, no feasible point is near."""
    fit = Violation(
        problem.function,
        problem.bounds,
        weights=weights[: problem.given],
        equalities=problem.equalities,
        storage=problem.storage if problem.has_pattern else "dense",
    )
    return Loop(fit, LevenbergMarquardt(), LeastViolation(True), Limits(None, MOST_STEPS)).solve(x)
