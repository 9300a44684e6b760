"""The frame for methods that keep a change of sign between two points, and so cannot lose it."""

from abc import abstractmethod
from typing import Generic, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.method import M, State
from jaxopt_course.core.point import ABSENT, Point
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.trees import select
from jaxopt_course.roots.equations import RootMethod


class Interval(NamedTuple, Generic[M]):
    """The state's point is the end with the smaller residual. This holds the other end."""

    other: Point
    has_sign_change: Array
    memory: M


class Span(NamedTuple):
    """What the criterion is told of the interval."""

    width: Array  # From the best end to the other.
    has_sign_change: Array


class IntervalMethod(RootMethod[Interval[M]]):
    """It evaluates the upper bound, and if need be the lower, to find a sign unlike the start's."""

    @abstractmethod
    def choose(
        self, problem: Problem, best: Point, other: Point, previous: Point, memory: M
    ) -> tuple[Array, M]:
        """The next trial between the ends. `previous` is the last point to have lost its place."""

    def first_memory(self, width: Array) -> M:
        return ABSENT

    def check(self, problem: Problem) -> None:
        if problem.size != 1 or not problem.bounded:
            raise ValueError(
                f"The method {type(self).__name__.lower()!r} needs one real unknown and "
                "bounds=(low, high) with a change of sign. Otherwise use method='newton'."
            )

    def readings_of(self, problem: Problem, state: State[Interval[M]]) -> Span:
        return Span(state.memory.other.x - state.point.x, state.memory.has_sign_change)

    def init(self, problem: Problem, start: Point) -> State[Interval[M]]:
        lower, upper = problem.box
        interval = Interval(start, jnp.bool(False), self.first_memory(upper - lower))
        return State(start, jnp.where(start.x == upper, lower, upper), False, interval)

    def step(self, problem: Problem, state: State[Interval[M]], trial: Point) -> State[Interval[M]]:
        old, interval = state.point, state.memory
        flips = jnp.sign(trial.output[0]) == -jnp.sign(old.output[0])
        flips |= trial.value == 0
        kept = select(flips, old, interval.other)
        is_better = trial.value <= kept.value
        best, other = select(is_better, (trial, kept), (kept, trial))
        previous = select(is_better, old, trial)
        inside, memory = self.choose(problem, best, other, previous, interval.memory)

        found = (interval.has_sign_change | flips) & ~jnp.isnan(trial.value)
        narrowed = State(best, inside, found, Interval(other, found, memory))
        return select(found, narrowed, State(old, problem.box.lower, found, interval))
