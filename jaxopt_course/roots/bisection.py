"""Bisection: keep the half in which the sign changes. Each step gains one binary digit."""

from dataclasses import dataclass

from jax import Array

from jaxopt_course.core.point import Point
from jaxopt_course.core.problem import Problem
from jaxopt_course.roots.interval import IntervalMethod


@dataclass(frozen=True)
class Bisection(IntervalMethod[None]):
    def choose(
        self, problem: Problem, best: Point, other: Point, previous: Point, memory: None
    ) -> tuple[Array, None]:
        return best.x / 2 + other.x / 2, None
