"""Gauss-Newton: replace the residuals by their linear model, and solve that exactly.

This is Newton's method with JᵀJ for the Hessian. It drops the term Σ rᵢ∇²rᵢ, so it converges
quadratically when the residuals vanish at the solution, and linearly when they do not.
"""

from dataclasses import dataclass

from jaxopt_course.core.point import Point
from jaxopt_course.fitting.residuals import LeastSquaresMethod, SumOfSquares
from jaxopt_course.line_search.descent import DescentMethod, Heading, LastStep, Ray


@dataclass(frozen=True, kw_only=True)
class GaussNewton(LeastSquaresMethod[tuple[Ray, None]], DescentMethod[SumOfSquares, None]):
    """d = −(JᵀJ)⁻¹Jᵀr, computed by QR, with a line search along it.

    If J is rank-deficient or wide, d is the shortest solution with J's columns scaled alike.

    Args:
        line_search: How to choose the step size. The full step is tried first.
    """

    def heading(self, problem: SumOfSquares, point: Point, last: LastStep, memory: None) -> Heading:
        return Heading(problem.damped_step(point, problem.least_damping * point.model.lengths))
