"""The frame for one-dimensional methods that compare values: keep a minimum between two ends.

The best point lies between a low end and a high end. A better trial becomes the best point, and
the old best point becomes the end behind it. A worse trial becomes the end on its side. While
an end is still infinite, the trials stride outward toward it. After that the method chooses them.
"""

from abc import abstractmethod
from typing import ClassVar, Generic, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.method import M, Method, State
from jaxopt_course.core.point import ABSENT, Point
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.tolerances import NEARBY
from jaxopt_course.core.trees import select
from jaxopt_course.linalg.magnitudes import typical_magnitudes

GOLDEN_RATIO = (1 + 5**0.5) / 2
GOLDEN_SHARE = 2 - GOLDEN_RATIO
# The first stride, as a share of the size of x.
FIRST_STRIDE = 0.1
# A trial that rounding cannot tell from the best point is repeated this much further away, up
# to so many times.
FURTHER, MOST_TIES = 4, 24
# A bound is evaluated if it is still an end when the bracket has shrunk by this factor.
TRY_BOUND = 1e-3


class Sample(NamedTuple):
    x: Array
    value: Array  # Infinite if it was not finite, and NaN at an end that was never evaluated.


class Bracket(NamedTuple):
    low: Sample
    best: Sample
    high: Sample

    @property
    def width(self) -> Array:
        return self.high.x - self.low.x

    @property
    def longer_side(self) -> Array:
        """The step from the best point to the further end."""
        left, right = self.low.x - self.best.x, self.high.x - self.best.x
        return jnp.where(right >= -left, right, left)

    @property
    def golden_point(self) -> Array:
        return self.best.x + GOLDEN_SHARE * self.longer_side

    def narrowed(self, trial: Sample) -> "Bracket":
        low, best, high = (select(old.x == trial.x, trial, old) for old in self)
        is_right = trial.x > best.x
        moved = select(is_right, Bracket(best, trial, high), Bracket(low, trial, best))
        cut = select(is_right, Bracket(low, best, trial), Bracket(trial, best, high))
        return select(trial.value < self.best.value, moved, cut)


class Search(NamedTuple, Generic[M]):
    bracket: Bracket
    stride: Array  # The next outward step or, once both ends are finite, the shortest useful one.
    ties: Array
    first_width: Array
    memory: M  # The method's own.


class BracketMethod(Method[Problem, Search[M]]):
    """`tol` and `optimality` refer to the width of the bracket."""

    entry_point: ClassVar[str] = "minimize_scalar"
    default_max_steps: ClassVar[int] = 2_000

    @abstractmethod
    def choose(self, bracket: Bracket, memory: M, shortest: Array) -> tuple[Array, M]:
        """The next trial inside a finite bracket. A step below `shortest` would be wasted."""

    def first_memory(self, bracket: Bracket) -> M:
        return ABSENT

    def update(self, bracket: Bracket, memory: M, trial: Sample) -> tuple[Bracket, M]:
        """The bracket after a trial that the method chose."""
        return bracket.narrowed(trial), memory

    def evaluate(self, problem: Problem, x: Array) -> Point:
        return problem.evaluate_value(x)

    def init(self, problem: Problem, start: Point) -> State[Search[M]]:
        best, unknown = Sample(start.x[0], start.value), jnp.full_like(start.value, jnp.nan)
        low, high = (select(x[0] == best.x, best, Sample(x[0], unknown)) for x in problem.box)
        bracket = Bracket(low, best, high)
        stride = jnp.where(jnp.isinf(bracket.width), _first_stride(start), 0)
        search = Search(bracket, stride, jnp.int32(0), bracket.width, self.first_memory(bracket))
        return self._propose(problem, start, search, False)

    def step(self, problem: Problem, state: State[Search[M]], trial: Point) -> State[Search[M]]:
        old, search = state.point, state.memory
        before, was_open = search.bracket, jnp.isinf(search.bracket.width)
        sample = Sample(trial.x[0], jnp.where(trial.is_finite, trial.value, jnp.inf))
        chosen = self.update(before, search.memory, sample)
        forced = before.narrowed(sample)
        is_forced = was_open | (sample.x == before.low.x) | (sample.x == before.high.x)
        bracket, memory = select(is_forced, (forced, self.first_memory(forced)), chosen)

        # A tie far short of the end says nothing about what lies between them.
        distance = jnp.abs(sample.x - before.best.x)
        room = jnp.abs(
            jnp.where(sample.x > before.best.x, before.high.x, before.low.x) - before.best.x
        )
        is_tie = jnp.abs(sample.value - old.value) <= old.noise / 2
        is_tie &= (
            (FURTHER * distance < room) & (search.ties < MOST_TIES) & self._retries_ties(was_open)
        )
        bracket, memory = select(is_tie, (before, search.memory), (bracket, memory))

        improved = bracket.best.x != before.best.x
        outward = GOLDEN_RATIO * jnp.where(improved, distance, _first_stride(old))
        stride = jnp.where(jnp.isinf(bracket.width), outward, jnp.where(was_open, 0, search.stride))
        search = Search(
            bracket,
            jnp.where(is_tie, FURTHER * distance, stride),
            jnp.where(is_tie, search.ties + 1, 0),
            jnp.where(was_open, bracket.width, search.first_width),
            memory,
        )
        accepted = (bracket.low.x != before.low.x) | (bracket.high.x != before.high.x)
        return self._propose(problem, select(improved, trial, old), search, accepted)

    def readings_of(self, problem: Problem, state: State[Search[M]]) -> Bracket:
        return state.memory.bracket

    def _retries_ties(self, is_open: Array) -> Array | bool:
        return True

    def _propose(
        self, problem: Problem, point: Point, search: Search[M], accepted: Array | bool
    ) -> State[Search[M]]:
        bracket, eps = search.bracket, problem.eps
        low, best, high = bracket
        # Steps of this share of the bracket close it quickly, yet stay well clear of rounding.
        shortest = jnp.maximum(NEARBY(eps) * bracket.width, 2 * eps * jnp.abs(best.x))
        inside, memory = self.choose(bracket, search.memory, jnp.maximum(shortest, search.stride))

        is_narrow = bracket.width <= TRY_BOUND * search.first_width
        for end in (low, high):
            inside = jnp.where(is_narrow & jnp.isnan(end.value), end.x, inside)
        outward = best.x + jnp.where(jnp.isinf(high.x), search.stride, -search.stride)
        trial = jnp.where(jnp.isinf(bracket.width), outward, inside)
        point = point._replace(optimality=bracket.width)
        return State(point, trial[None], accepted, search._replace(memory=memory))


def _first_stride(point: Point) -> Array:
    return FIRST_STRIDE * typical_magnitudes(point.x)[0]
