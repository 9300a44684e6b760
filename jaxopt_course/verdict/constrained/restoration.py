"""The way back from infeasibility: minimise the violation alone, within the bounds."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxopt_course.constrained.problem import Constrained, given_rows
from jaxopt_course.core.loop import Limits, Loop, Run
from jaxopt_course.core.objective import Objective
from jaxopt_course.linalg.products import dot
from jaxopt_course.unconstrained.newton import Newton
from jaxopt_course.verdict.minimum.stop import Stationarity

MOST_STEPS = 200


@dataclass(frozen=True, eq=False)
class Violation(Objective):
    """Half the sum of the squared violations, each times its weight."""

    equalities: int = 0
    weights: Array | float = 1.0

    def value(self, x: Array) -> Array:
        values = self.weights * given_rows(self, self._hold(x))
        violations = jnp.where(
            (jnp.arange(values.size) < self.equalities) | (values < 0), values, 0
        )
        return dot(violations, violations) / 2


def restore(problem: Constrained, x: Array, weights: Array) -> Run:
    """If this converges with a violation left, no feasible point is near."""
    violation = Violation(
        problem.traced,
        problem.data,
        problem.bounded,
        None,
        problem.equalities,
        weights[: problem.given],
    )
    limits = Limits(None, MOST_STEPS)
    return Loop(violation, Newton(), Stationarity(True), limits, None).solve(x)
