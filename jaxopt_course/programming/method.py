"""The frame for methods that solve a program. They work on its scaled form."""

from abc import abstractmethod
from typing import ClassVar, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.method import M, Method, Start, State
from jaxopt_course.core.point import ABSENT, Point
from jaxopt_course.programming.gap import Search
from jaxopt_course.programming.program import QuadraticProgram
from jaxopt_course.programming.scaled import Claim, Earlier, Scaled, scale


class Phase(Protocol):
    """What a start reads in the criterion's watch."""

    program: Scaled
    has_ray: Array  # If so, the method is to look for a feasible point, without the cost.
    earlier: Earlier | None


class Evidence(NamedTuple):
    """What the criterion is given to check."""

    claim: Claim
    search: Search = ABSENT  # For an integer program.


class ProgramMethod(Method[QuadraticProgram, M]):
    """Only the cost is evaluated at a point."""

    entry_point: ClassVar[str] = "linprog"

    @abstractmethod
    def state_for(self, program: Scaled, start: Point, earlier: Earlier | None) -> State[M]:
        """The state before the first step."""

    @abstractmethod
    def readings_of(self, problem: QuadraticProgram, state: State[M]) -> Evidence: ...

    def init(self, problem: QuadraticProgram, start: Point) -> State[M]:
        return self.state_for(scale(problem), start, None)

    def first_state(self, problem: QuadraticProgram, start: Start[Phase]) -> State[M]:
        program = start.watch.program.without_cost(start.watch.has_ray)
        return self.state_for(program, start.point, start.watch.earlier)

    def evaluate(self, problem: QuadraticProgram, x: Array) -> Point:
        dual = jnp.zeros(problem.is_equality.size, x.dtype)
        return problem.evaluate_value(x)._replace(dual=dual)
