"""Fixed-point iteration: x₊ = T(x). Each step shrinks the error as much as T does distances."""

from dataclasses import dataclass

from jaxopt_course.core.method import Start, State
from jaxopt_course.core.point import Point
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.trees import select
from jaxopt_course.roots.mapping import FixedPointMethod


@dataclass(frozen=True)
class Iteration(FixedPointMethod[None]):
    def first_state(self, problem: Problem, start: Start) -> State[None]:
        return State(start.point, start.point.x)

    def step(self, problem: Problem, state: State[None], trial: Point) -> State[None]:
        accepted = trial.is_finite | state.point.is_blank
        point = select(accepted, trial, state.point)
        return State(point, point.output, accepted)
