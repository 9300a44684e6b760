"""The frame for global searches: explore the box in rounds, then polish the best point.

Success means that the point is a local minimum, and the lowest that was seen. It is no proof.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.method import Criterion, Method, State, Verdict
from jaxopt_course.core.point import Point
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.rarely import rarely
from jaxopt_course.core.status import Reason, Status, first_that_holds, status_of
from jaxopt_course.nonconvex.box import lowest, place, values_at
from jaxopt_course.nonconvex.draws import uniform
from jaxopt_course.nonconvex.local import polish, polish_if_smooth
from jaxopt_course.verdict.minimum.sensitivity import has_no_kink, inverse_hessian

POINTS_PER_TRIP = 1_000  # Roughly.
# The points that show whether a plateau is lower than the rest of the box.
PLATEAU_SAMPLE = 256


class Round(NamedTuple):
    points: Array
    values: Array
    evaluations: Array | int
    memory: Any = None
    is_last: Array | bool = False  # Whether further rounds would be wasted.


class Progress(NamedTuple):
    rounds: Array
    evaluations: Array
    is_finished: Array
    memory: Any


class GlobalMethod(Method):
    entry_point: ClassVar[str] = "minimize_global"

    def work_per_trip(self, problem: Problem) -> int:
        return POINTS_PER_TRIP * problem.traced.program.work

    def evaluate(self, problem: Problem, x: Array) -> Point:
        point = problem.evaluate_value(x)
        value = jnp.where(jnp.isfinite(point.value), point.value, jnp.inf)
        return point._replace(value=value, optimality=jnp.full_like(value, jnp.inf))


class RoundsMethod(GlobalMethod):
    """The problem's data holds a random key just before the bounds."""

    @abstractmethod
    def count_rounds(self, unknowns: int) -> int: ...

    @abstractmethod
    def explore(
        self, problem: Problem, best: Point, index: Array, key: Array, memory: Any
    ) -> Round:
        """One round, which reports its best points."""

    def first_memory(self, problem: Problem, key: Array) -> Any:
        return None

    def init(self, problem: Problem, start: Point) -> State:
        zero = jnp.int32(0)
        memory = self.first_memory(problem, search_key(problem, zero))
        return State(start, start.x, False, Progress(zero, zero, jnp.bool(False), memory))

    def step(self, problem: Problem, state: State, trial: Point) -> State:
        rounds, evaluations, _, memory = state.memory
        key = search_key(problem, rounds + 1)
        found = self.explore(problem, state.point, rounds, key, memory)
        evaluations += jnp.asarray(found.evaluations, jnp.int32) - 1
        progress = Progress(rounds + 1, evaluations, jnp.asarray(found.is_last), found.memory)
        return State(lowest(state.point, found.points, found.values), state.trial, True, progress)


def search_key(problem: Problem, index: Array) -> Array:
    return jax.random.fold_in(
        jax.random.wrap_key_data(problem.data[-3], impl="threefry2x32"), index
    )


@dataclass(frozen=True)
class Exploration(Criterion):
    """Its watch counts the evaluations that the loop does not see. `tol` is for the polish."""

    rounds: int
    polishes: bool

    def init(self, problem: Problem, x0: Array) -> Any:
        return jnp.int32(0)

    def begin(
        self, problem: Problem, watch: Any, state: State, tol: Array | None
    ) -> tuple[Any, Array]:
        is_open = ~jnp.all(jnp.isfinite(state.point.x))
        return watch, first_that_holds((is_open, Reason.BAD_START), otherwise=Reason.RUNNING)

    def observe(
        self,
        problem: Problem,
        watch: Any,
        before: Point,
        trial: Point,
        state: State,
        tol: Array | None,
    ) -> tuple[Any, Array]:
        done = state.memory.is_finished | (state.memory.rounds >= self.rounds)
        return state.memory.evaluations, first_that_holds(
            (done, Reason.UNDER_REVIEW), otherwise=Reason.RUNNING
        )

    def certify(self, problem: Problem, watch: Any, point: Point, tol: Array | None) -> Verdict:
        if not self.polishes:
            return self.review(problem, watch, point, tol)
        return self._verdict(watch, point, polish_if_smooth(problem, point, tol))

    def review(self, problem: Problem, watch: Any, point: Point, tol: Array | None) -> Verdict:
        found = Verdict(point, jnp.int32(Reason.BEST_OF_GRID), jnp.int32(0), None)
        if self.polishes:
            found = _accept_plateau(problem, polish(problem, point, tol))
        return self._verdict(watch, point, found)

    def _verdict(self, watch: Any, point: Point, found: Verdict) -> Verdict:
        is_polished = self.polishes & (status_of(found.reason) == Status.CONVERGED)
        reason = first_that_holds(
            (point.value == jnp.inf, Reason.NOWHERE_FINITE),
            (is_polished, Reason.LOWEST_FOUND),
            otherwise=found.reason,
        )
        return Verdict(found.point, reason, found.evaluations + watch, watch)

    def is_smooth(self, problem: Problem, point: Point) -> Array | bool:
        return self.polishes and has_no_kink(problem, point)

    def inverse_jacobian(self, problem: Problem, x: Array) -> Callable[[Array], Array]:
        return inverse_hessian(problem, x)


def _accept_plateau(problem: Problem, found: Verdict) -> Verdict:
    """A local solve cannot tell a lowest step from a cost that ignores x, but the box can."""

    def judged() -> Verdict:
        units = uniform(problem.data[-3], 0, (PLATEAU_SAMPLE, problem.size))
        values = values_at(problem, place(problem, units.astype(found.point.x.dtype)))
        is_lowest = jnp.all(values >= found.point.value)
        is_lowest &= jnp.any((values > found.point.value) & (values < jnp.inf))
        reason = first_that_holds((is_lowest, Reason.LOWEST_FOUND), otherwise=found.reason)
        return found._replace(reason=reason, evaluations=found.evaluations + PLATEAU_SAMPLE)

    return rarely(found.reason == Reason.PLATEAU, judged, found)
