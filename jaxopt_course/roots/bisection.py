"""Bisection: keep the half in which the sign changes. Each step gains one binary digit."""

from dataclasses import dataclass

from jax import Array

from jaxopt_course.core.objective import Objective
from jaxopt_course.core.point import Point
from jaxopt_course.roots.interval import IntervalMethod


@dataclass(frozen=True)
class Bisection(IntervalMethod):
    def choose(
        self, objective: Objective, best: Point, other: Point, previous: Point, memory: None
    ) -> tuple[Array, None]:
        return best.x / 2 + other.x / 2, None
