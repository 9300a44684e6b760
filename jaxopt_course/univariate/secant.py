"""The secant method on f′: Newton's method with f″ taken from the last two slopes.

The number of correct digits grows by the golden ratio, 1.618, at each step.
"""

from dataclasses import dataclass

from jax import Array

from jaxopt_course.core.point import Point
from jaxopt_course.univariate.slopes import SlopeMethod


@dataclass(frozen=True, kw_only=True)
class Secant(SlopeMethod):
    """x₊ = x − f′(x)·(x − x₋) / (f′(x) − f′(x₋))."""

    def predict(self, point: Point, previous: Point) -> Array:
        return -point.gradient / (point.gradient - previous.gradient) * (point.x - previous.x)
