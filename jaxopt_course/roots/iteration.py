"""Fixed-point iteration: x₊ = T(x). Each step shrinks the error as much as T does distances."""

from dataclasses import dataclass
from typing import Any

from jax import Array

from jaxopt_course.core.method import State
from jaxopt_course.core.point import Point
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.trees import select
from jaxopt_course.roots.mapping import FixedPointMethod


@dataclass(frozen=True)
class Iteration(FixedPointMethod):
    def unstarted(self, problem: Problem, blank: Point, watch: Any, cause: Array) -> State:
        return State(blank, blank.x)

    def step(self, problem: Problem, state: State, trial: Point) -> State:
        accepted = trial.is_finite | state.point.is_blank
        point = select(accepted, trial, state.point)
        return State(point, point.model, accepted)
