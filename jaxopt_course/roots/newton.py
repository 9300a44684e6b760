"""Newton's method for equations: replace F by its tangent, and solve that.

Near a simple root the number of correct digits doubles at each step. For a large system the
Jacobian is never formed: GMRES solves for the step from products with it (Newton-Krylov).
"""

from dataclasses import dataclass

from jax import Array, lax

from jaxopt_course.core.limits import require_dense
from jaxopt_course.core.objective import Objective
from jaxopt_course.core.point import Point
from jaxopt_course.linalg.gmres import gmres
from jaxopt_course.linalg.products import dot, finite_part
from jaxopt_course.roots.damped import DampedMethod, Model
from jaxopt_course.roots.equations import Equations
from jaxopt_course.roots.jacobian import invert, is_small

# GMRES cuts the residual by this factor, in at most so many cycles.
FORCING, CYCLES = 1e-3, 50


@dataclass(frozen=True, kw_only=True)
class NewtonRaphson(DampedMethod):
    """Solve J·d = −F, and halve d until the residual falls.

    Args:
        damped: False gives the textbook iteration x₊ = x + d, which can cycle or diverge.
        matrix_free: Whether to use GMRES. The default is to do so beyond 2,000 unknowns.
    """

    damped: bool = True
    matrix_free: bool | None = None

    @property
    def descends(self) -> bool:
        return self.damped

    def check(self, objective: Objective) -> None:
        if self.matrix_free is False:
            require_dense("NewtonRaphson(matrix_free=False)", objective.size, instead="newton")

    def next_model(
        self, objective: Equations, model: Model, old: Point, trial: Point, accepted: Array
    ) -> Model:
        def tangent() -> Model:
            if is_small(objective) if self.matrix_free is None else not self.matrix_free:
                inverse, weights = invert(objective, trial.x)
                return model._replace(step=-dot(inverse, trial.model), weights=weights)
            product = objective.first_order.linearize(objective.output, trial.x)[1]
            step = gmres(lambda v: finite_part(product(v)), -trial.model, FORCING, CYCLES)
            return model._replace(step=step)

        return lax.cond(accepted, tangent, lambda: model)
