"""The way back from infeasibility: minimise the violation alone, within the bounds."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_course.constrained.problem import Constrained, rows_of
from jaxopt_course.core.loop import Limits, Loop, Run
from jaxopt_course.core.problem import STATIC, Problem
from jaxopt_course.fitting.levenberg_marquardt import LevenbergMarquardt
from jaxopt_course.fitting.residuals import SumOfSquares
from jaxopt_course.tracing.output import Output
from jaxopt_course.unconstrained.newton import Newton
from jaxopt_course.verdict.minimum.large_fits import SettledCost
from jaxopt_course.verdict.minimum.stop import Stationarity

MOST_STEPS = 200


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class Violation(Problem):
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


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class ViolationAsFit(Violation, SumOfSquares):
    """The same for a method that works on the residuals."""


def restore(problem: Constrained, x: Array, weights: Array) -> Run:
    """If this converges with a violation left, no feasible point is near."""
    parts, limits = (problem.function, problem.bounds), Limits(None, MOST_STEPS)
    weights, count = weights[: problem.given], problem.equalities
    if problem.has_pattern:
        fit = ViolationAsFit(*parts, weights=weights, equalities=count, storage=problem.storage)
        return Loop(fit, LevenbergMarquardt(), SettledCost(True), limits).solve(x)
    cost = Violation(*parts, weights=weights, equalities=count)
    return Loop(cost, Newton(), Stationarity(True), limits).solve(x)
