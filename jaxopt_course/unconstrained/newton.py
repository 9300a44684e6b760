"""Newton's method: step to the minimum of the cost's second-order Taylor expansion.

Near a minimum the number of correct digits doubles at each step. Farther off, the expansion may
have no minimum or a misleading one. Two safeguards make the method global: the Hessian is
shifted until it is positive definite, so that the step leads downhill, and a line search
decides how much of the step to take.
"""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp

from jaxopt_course.core.limits import require_dense
from jaxopt_course.core.point import Point
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.tolerances import HALF_DIGITS
from jaxopt_course.linalg.factors.cholesky import factor_hessian
from jaxopt_course.linalg.magnitudes import typical_magnitudes
from jaxopt_course.linalg.products import diagonal, diagonal_matrix, dot, finite_part, positive_or
from jaxopt_course.line_search.descent import DescentMethod, Heading, LastStep
from jaxopt_course.line_search.fixed import FixedStep
from jaxopt_course.line_search.wolfe import StrongWolfe


@dataclass(frozen=True, kw_only=True)
class Newton(DescentMethod[Problem, None]):
    """Solve (H + shift)·d = −∇f, with the exact Hessian H.

    Args:
        line_search: How to choose the step size. The full step is tried first.
        damped: False gives the textbook iteration x₊ = x − H⁻¹∇f, with neither safeguard (and
            the pseudoinverse if H is singular). It can diverge, cycle or settle on a saddle,
            and the status then says so.
    """

    damped: bool = True
    takes_bounds: ClassVar[bool] = True
    default_max_steps: ClassVar[int] = 5_000

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.damped:
            if self.line_search not in (StrongWolfe(), FixedStep()):
                raise ValueError("With `damped=False` there is no `line_search`. Drop one of them.")
            object.__setattr__(self, "line_search", FixedStep())

    def check(self, problem: Problem) -> None:
        require_dense("newton", problem.size, instead="newton-cg")

    def heading(self, problem: Problem, point: Point, last: LastStep, memory: None) -> Heading:
        hessian, gradient = finite_part(problem.hessian(point.x)), point.gradient
        if problem.bounded:
            # An unknown that its own Newton step would carry past a bound goes to that bound.
            stiffness = positive_or(jnp.abs(diagonal(hessian)), 0)
            own_size = jnp.where(stiffness > 0, 1 / stiffness, 0)
            is_free, to_bound = problem.box.split(point.x, gradient, own_size)
            is_free |= (to_bound == 0) & (gradient != 0)
            alone = diagonal_matrix(positive_or(stiffness, 1))
            hessian = jnp.where(jnp.outer(is_free, is_free), hessian, alone)
            gradient = jnp.where(
                is_free, gradient, -stiffness * to_bound * (1 + HALF_DIGITS(problem.eps))
            )
        if not self.damped:
            return Heading(-dot(jnp.linalg.pinv(hessian, hermitian=True), gradient))

        typical = typical_magnitudes(point.x)
        factor = factor_hessian(hessian, gradient, typical, problem.eps)
        direction = -factor.solve(gradient)
        # A shifted model says little about how far to go, so start at no more than the size of x.
        cautious = jnp.minimum(1, jnp.max(typical) / jnp.max(jnp.abs(direction)))
        return Heading(direction, jnp.where(factor.shift > 0, cautious, 1))
