"""Steepest descent: always straight downhill.

With exact line searches each step is orthogonal to the last, so the path zig-zags down a narrow
valley, and the error shrinks by (κ − 1)/(κ + 1) a step for a Hessian of condition number κ.
"""

from dataclasses import dataclass
from typing import ClassVar

from jaxopt_course.core.point import Point
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.trees import select
from jaxopt_course.linalg.products import norm, positive_or
from jaxopt_course.line_search.descent import (
    DescentMethod,
    Heading,
    LastStep,
    downhill,
    inverse_curvature,
)


@dataclass(frozen=True, kw_only=True)
class SteepestDescent(DescentMethod[Problem, None]):
    """d = −∇f.

    The search starts from the size that suits the curvature along the last step (Barzilai and
    Borwein), or from twice that step's length where the cost is not convex.

    Args:
        line_search: How to choose the step size.
    """

    default_max_steps: ClassVar[int] = 100_000

    def heading(self, problem: Problem, point: Point, last: LastStep, memory: None) -> Heading:
        step = point.x - last.start.x
        size = inverse_curvature(step, point.gradient - last.start.gradient)
        size = positive_or(size, 2 * norm(step) / norm(point.gradient))
        return select(last.start.is_blank, downhill(point), Heading(-point.gradient, size))
