"""Interpolation from two points with slopes, by the polynomials that the line searches use.

The cubic through two values and two slopes doubles the number of correct digits at each step.
"""

from dataclasses import dataclass

from jax import Array

from jaxopt_course.core.point import Point, decrease
from jaxopt_course.core.settings import require_choice
from jaxopt_course.line_search.interpolation import cubic_minimum, quadratic_minimum
from jaxopt_course.line_search.search import LineSearch
from jaxopt_course.line_search.wolfe import StrongWolfe
from jaxopt_course.univariate.slopes import SlopeMethod


@dataclass(frozen=True, kw_only=True)
class Cubic(SlopeMethod):
    """Step to the minimum of a polynomial through the last two points.

    Args:
        fit: "cubic" matches both values and both slopes. "quadratic" matches both values and
            the newer slope.
        line_search: What to do when that step is too long or too short.
    """

    fit: str = "cubic"
    line_search: LineSearch = StrongWolfe()  # noqa: RUF009 (it is immutable)

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "fit", require_choice("fit", self.fit, ("cubic", "quadratic")))

    def predict(self, point: Point, previous: Point) -> Array:
        back, rise = previous.x - point.x, decrease(previous, point)
        if self.fit == "quadratic":
            return back * quadratic_minimum(point.gradient * back, rise)
        return back * cubic_minimum(point.gradient * back, previous.gradient * back, rise)
