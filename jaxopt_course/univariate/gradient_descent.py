"""Gradient descent in one dimension. The error shrinks by a constant factor at each step."""

from dataclasses import dataclass

from jax import Array

from jaxopt_course.core.point import Point
from jaxopt_course.line_search.backtracking import Backtracking
from jaxopt_course.line_search.search import LineSearch
from jaxopt_course.univariate.slopes import GROWTH, SlopeMethod


@dataclass(frozen=True, kw_only=True)
class GradientDescent(SlopeMethod):
    """x₊ = x − α·f′(x), where α starts from twice the last one and is halved until it works."""

    # So strict a test refuses a step that overshoots the minimum by more than half.
    line_search: LineSearch = Backtracking(sufficient_decrease=0.25)  # noqa: RUF009

    def predict(self, point: Point, previous: Point) -> Array:
        return GROWTH * abs((point.x - previous.x) / previous.gradient) * -point.gradient
