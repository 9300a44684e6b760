"""The way back from infeasibility: minimise the violation alone, within the bounds."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxopt_course.constrained.problem import Constrained, given_rows
from jaxopt_course.constrained.sparse_algebra import ColouredAlgebra
from jaxopt_course.core.loop import Limits, Loop, Run
from jaxopt_course.core.point import Point
from jaxopt_course.fitting.levenberg_marquardt import LevenbergMarquardt
from jaxopt_course.fitting.residuals import SumOfSquares
from jaxopt_course.unconstrained.newton import Newton
from jaxopt_course.verdict.minimum.large_fits import SettledCost
from jaxopt_course.verdict.minimum.stop import Stationarity

MOST_STEPS = 200


@dataclass(frozen=True, eq=False)
class Violations(SumOfSquares):
    """The amounts by which the constraints are broken, each times its weight."""

    equalities: int = 0
    weights: Array | float = 1.0

    def output(self, x: Array) -> Array:
        values = self.weights * given_rows(self, self._hold(x))
        return jnp.where((jnp.arange(values.size) < self.equalities) | (values < 0), values, 0)


@dataclass(frozen=True, eq=False)
class Violation(Violations):
    """Half the sum of their squares, as a plain cost."""

    has_residuals: ClassVar[bool] = False

    def model_is_level(self, point: Point) -> Any:
        return None

    def preconditioner(self, x: Array) -> None:
        return None


def restore(problem: Constrained, x: Array, weights: Array) -> Run:
    """If this converges with a violation left, no feasible point is near."""
    parts = problem.traced, problem.data, problem.bounded
    own: dict[str, Any] = {"equalities": problem.equalities, "weights": weights[: problem.given]}
    limits = Limits(None, MOST_STEPS)
    if isinstance(problem.algebra, ColouredAlgebra):
        squares = Violations(*parts, jacobian=problem.algebra.least_squares, **own)
        return Loop(squares, LevenbergMarquardt(), SettledCost(True), limits, None).solve(x)
    return Loop(Violation(*parts, **own), Newton(), Stationarity(True), limits, None).solve(x)
