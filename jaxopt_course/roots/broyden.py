"""Broyden's method: Newton's, with an inverse Jacobian that is learnt from the steps.

A step s that changes F by y shows that the Jacobian should map s to y. The update is the least
change to it that does so. Convergence is superlinear. The true Jacobian is computed only at the
start, and again when a step from the estimate fails.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.core.limits import require_dense
from jaxopt_course.core.objective import Objective
from jaxopt_course.core.point import Point
from jaxopt_course.linalg.products import combine, dot, norm
from jaxopt_course.roots.damped import DampedMethod, Model
from jaxopt_course.roots.equations import Equations
from jaxopt_course.roots.jacobian import invert


class Estimate(NamedTuple):
    inverse: Array
    is_exact: Array


@dataclass(frozen=True)
class Broyden(DampedMethod):
    """d = −BF, with B₊ = B + (s − By)·sᵀB / sᵀBy."""

    def check(self, objective: Objective) -> None:
        require_dense("broyden", objective.size, instead="newton")

    def first_model(self, objective: Equations, start: Point) -> tuple[Model, Array]:
        inverse, weights = invert(objective, start.x)
        yes = jnp.bool(True)
        return Model(-dot(inverse, start.model), yes, Estimate(inverse, yes)), weights

    def next_model(
        self, objective: Equations, model: Model, old: Point, trial: Point, accepted: Array
    ) -> Model:
        no = jnp.bool(False)

        def update() -> Model:
            b, s, y = model.memory.inverse, trial.x - old.x, trial.model - old.model
            row = combine(s / norm(s), b)
            b = b + jnp.outer(s - dot(b, y), row / dot(row, y))
            return Model(-dot(b, trial.model), no, Estimate(b, no))

        def recover() -> Model:
            return lax.cond(
                model.memory.is_exact,
                lambda: model._replace(is_new=no),
                lambda: self.first_model(objective, old)[0],
            )

        return lax.cond(accepted, update, recover)
