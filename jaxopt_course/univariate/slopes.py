"""The frame for one-dimensional methods that use slopes: predict the minimum, then back off."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.point import Point
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.trees import select
from jaxopt_course.line_search.backtracking import Backtracking
from jaxopt_course.line_search.descent import DescentMethod, Heading, LastStep, downhill
from jaxopt_course.line_search.search import LineSearch

# Where the prediction does not lead downhill, the last step is lengthened by this factor.
GROWTH = 2


@dataclass(frozen=True, kw_only=True)
class SlopeMethod(DescentMethod[Problem, None]):
    line_search: LineSearch = Backtracking()  # noqa: RUF009 (it is immutable)
    entry_point: ClassVar[str] = "minimize_scalar"

    @abstractmethod
    def predict(self, point: Point, previous: Point) -> Array:
        """The step from `point` to where the minimum seems to be."""

    def heading(self, problem: Problem, point: Point, last: LastStep, memory: None) -> Heading:
        step = self.predict(point, last.start)
        sign = -jnp.sign(point.gradient)
        is_sound = jnp.isfinite(step) & (step * sign > 0)
        step = jnp.where(is_sound, step, GROWTH * jnp.abs(point.x - last.start.x) * sign)
        return select(last.start.is_blank, downhill(point), Heading(step))
