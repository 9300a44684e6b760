"""Newton's method for equations: replace F by its tangent, and solve that.

Near a simple root the number of correct digits doubles at each step. For a large system the
Jacobian is never formed: GMRES solves for the step from products with it (Newton-Krylov).
"""

from dataclasses import dataclass

from jax import Array, lax

from jaxopt_course.core.limits import require_dense
from jaxopt_course.core.point import Point
from jaxopt_course.core.problem import Problem
from jaxopt_course.linalg.factors.square import factor_square, response, weights_for
from jaxopt_course.linalg.magnitudes import typical_magnitudes
from jaxopt_course.linalg.storage import Storage
from jaxopt_course.roots.damped import DampedMethod, Model
from jaxopt_course.roots.equations import Equations


@dataclass(frozen=True, kw_only=True)
class NewtonRaphson(DampedMethod[None]):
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

    @property
    def _storage(self) -> Storage | None:
        return None if self.matrix_free is None else "matrix-free" if self.matrix_free else "dense"

    def check(self, problem: Problem) -> None:
        if self.matrix_free is False:
            require_dense("NewtonRaphson(matrix_free=False)", problem.size, instead="newton")

    def next_model(
        self, problem: Equations, model: Model[None], old: Point, trial: Point, accepted: Array
    ) -> Model[None]:
        def tangent() -> Model[None]:
            jacobian, sizes = problem.jacobian(trial.x, self._storage), typical_magnitudes(trial.x)
            step = -factor_square(jacobian, sizes, problem.eps).solve(trial.output)
            return model._replace(step=step, weights=weights_for(response(jacobian, sizes)))

        return lax.cond(accepted, tangent, lambda: model)
