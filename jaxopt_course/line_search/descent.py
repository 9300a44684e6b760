"""The frame that all line-search methods share: choose a direction, search along it, repeat."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.core.method import M, P, SelfStarting, Start, State
from jaxopt_course.core.point import ABSENT, Point
from jaxopt_course.core.trees import select
from jaxopt_course.linalg.products import dot, norm, positive_or
from jaxopt_course.line_search.search import LineSearch, Sample, Search
from jaxopt_course.line_search.wolfe import StrongWolfe

# A first step is this share of the size of x. The whole of it could land exactly on the origin.
FIRST_LENGTH = 0.5


class Heading(NamedTuple):
    direction: Array
    size: Array | float = 1.0  # The multiple of `direction` that the method suggests.


class LastStep(NamedTuple):
    start: Point
    direction: Array


class Ray(NamedTuple):
    direction: Array
    first_size: Array
    slope: Array  # At the start, per first trial step.
    search: Search


@dataclass(frozen=True, kw_only=True)
class DescentMethod(SelfStarting[P, tuple[Ray, M]]):
    """A method that supplies directions, and leaves the step sizes to a line search."""

    line_search: LineSearch = StrongWolfe()  # noqa: RUF009 (it is immutable)

    def __post_init__(self) -> None:
        if not isinstance(self.line_search, LineSearch):
            raise TypeError(
                "`line_search` must be jc.StrongWolfe(), jc.Backtracking(), jc.Exact() or "
                f"jc.FixedStep(size), not {self.line_search!r}."
            )

    @abstractmethod
    def heading(self, problem: P, point: Point, last: LastStep, memory: M) -> Heading:
        """The direction from a newly accepted point. At the start, `last.start` is blank."""

    def first_memory(self, problem: P, start: Point) -> M:
        return ABSENT

    def remember(self, memory: M, old: Point, new: Point, accepted: Array) -> M:
        """Learn from a step, if it was accepted. This is called on every trip, because XLA would
        copy a large memory that passed through a branch."""
        return memory

    @property
    def descends(self) -> bool:
        return self.line_search.descends

    def first_state(self, problem: P, start: Start) -> State[tuple[Ray, M]]:
        blank = start.point
        zero = jnp.zeros_like(blank.value)
        ray = Ray(jnp.zeros_like(blank.x), zero, zero, self.line_search.init(_origin(blank, zero)))
        return State(blank, blank.x, False, (ray, self.first_memory(problem, blank)))

    def step(self, problem: P, state: State[tuple[Ray, M]], trial: Point) -> State[tuple[Ray, M]]:
        old, (ray, memory) = state.point, state.memory
        along, first_slope = ray.first_size * ray.direction, ray.slope
        if problem.bounded:  # The ray bends at the bounds, so slopes are taken along the chord.
            along = (trial.x - old.x) / ray.search.size
            first_slope = jnp.minimum(dot(old.gradient, along), 0)
        slope = dot(trial.gradient, along)
        sample = Sample(ray.search.size, jnp.where(trial.is_finite, trial.value, jnp.inf), slope)
        seen = _origin(old, first_slope), ray.search, sample, old.noise
        accepted = old.is_blank | self.line_search.accepts(*seen)

        point = select(accepted, trial, old)
        memory = self.remember(memory, old, trial, accepted & ~old.is_blank)
        last = LastStep(old, ray.direction)
        ray = lax.cond(
            accepted,
            lambda: self._aim(problem, trial, self.heading(problem, trial, last, memory)),
            lambda: ray._replace(search=self.line_search.retry(*seen)),
        )
        return State(point, _trial(point, ray), accepted, (ray, memory))

    def _aim(self, problem: P, point: Point, heading: Heading) -> Ray:
        first_size = self.line_search.first_size(jnp.asarray(heading.size, point.x.dtype))
        if problem.bounded:
            first_size = jnp.minimum(first_size, problem.box.reach(point.x, heading.direction))
        slope = dot(point.gradient, first_size * heading.direction)
        direction = heading.direction
        if self.descends:  # With no way down, a null step hands the point over to the review.
            direction = jnp.where((slope < 0) & (slope > -jnp.inf), direction, 0)
        return Ray(direction, first_size, slope, self.line_search.init(_origin(point, slope)))


def downhill(point: Point) -> Heading:
    """Steepest descent when nothing is known of the curvature.

    The step is in proportion to the components of x that it moves, or to one at the origin.
    """
    unit = positive_or(point.optimality, 1)  # It keeps the squares in range.
    slopes = jnp.abs(point.gradient) / unit
    square = positive_or(dot(slopes, slopes), 1)
    length = positive_or(dot(slopes, jnp.abs(point.x)), jnp.sqrt(square))
    return Heading(-point.gradient, FIRST_LENGTH * length / square / unit)


def inverse_curvature(step: Array, gradient_change: Array) -> Array:
    """sᵀy / yᵀy: the multiple of the identity that best fits the inverse Hessian along a step."""
    length = norm(gradient_change)
    return dot(step, gradient_change / length) / length


def _origin(point: Point, slope: Array) -> Sample:
    return Sample(jnp.zeros_like(slope), point.value, slope)


def _trial(point: Point, ray: Ray) -> Array:
    return point.x + ray.search.size * (ray.first_size * ray.direction)
