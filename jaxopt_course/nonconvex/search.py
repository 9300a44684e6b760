"""The frame for global searches: explore the box in rounds, and keep the best point."""

from abc import abstractmethod
from typing import ClassVar, Generic, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.method import M, Method, State
from jaxopt_course.core.point import ABSENT, Point
from jaxopt_course.nonconvex.box import lowest
from jaxopt_course.nonconvex.problem import Landscape

POINTS_PER_TRIP = 1_000  # Roughly.


class Round(NamedTuple, Generic[M]):
    points: Array
    values: Array
    evaluations: Array | int
    memory: M = ABSENT
    is_last: Array | bool = False  # Whether further rounds would be wasted.


class Progress(NamedTuple, Generic[M]):
    rounds: Array
    evaluations: Array
    is_finished: Array
    memory: M


class Tally(NamedTuple):
    """What the criterion is told of the rounds."""

    evaluations: Array
    is_finished: Array


class GlobalMethod(Method[Landscape, M]):
    entry_point: ClassVar[str] = "minimize_global"

    def work_per_trip(self, problem: Landscape) -> int:
        return POINTS_PER_TRIP * problem.program.work

    def evaluate(self, problem: Landscape, x: Array) -> Point:
        point = problem.evaluate_value(x)
        value = jnp.where(jnp.isfinite(point.value), point.value, jnp.inf)
        return point._replace(value=value, optimality=jnp.full_like(value, jnp.inf))


class RoundsMethod(GlobalMethod[Progress[M]]):
    @property
    def polishes(self) -> bool:
        """Whether a local solve is to follow."""
        return True

    def default_steps(self, unknowns: int) -> int:
        return self.count_rounds(unknowns) + 1

    @abstractmethod
    def count_rounds(self, unknowns: int) -> int: ...

    @abstractmethod
    def explore(
        self, problem: Landscape, best: Point, index: Array, key: Array, memory: M
    ) -> Round[M]:
        """One round, which reports its best points."""

    def first_memory(self, problem: Landscape, key: Array) -> M:
        return ABSENT

    def readings_of(self, problem: Landscape, state: State[Progress[M]]) -> Tally:
        return Tally(state.memory.evaluations, state.memory.is_finished)

    def init(self, problem: Landscape, start: Point) -> State[Progress[M]]:
        zero = jnp.int32(0)
        memory = self.first_memory(problem, problem.key(zero))
        return State(start, start.x, False, Progress(zero, zero, jnp.bool(False), memory))

    def step(
        self, problem: Landscape, state: State[Progress[M]], trial: Point
    ) -> State[Progress[M]]:
        rounds, evaluations, _, memory = state.memory
        found = self.explore(problem, state.point, rounds, problem.key(rounds + 1), memory)
        evaluations += jnp.asarray(found.evaluations, jnp.int32) - 1
        is_finished = found.is_last | (rounds + 1 >= self.count_rounds(problem.size))
        progress = Progress(rounds + 1, evaluations, is_finished, found.memory)
        return State(lowest(state.point, found.points, found.values), state.trial, True, progress)
