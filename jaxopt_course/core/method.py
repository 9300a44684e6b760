"""What the loop asks of a method, and of the criterion that judges its iterates."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.conditions import Conditions
from jaxopt_course.core.point import ABSENT, Point
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.status import Reason, first_that_holds

P = TypeVar("P", bound=Problem)
M = TypeVar("M")  # A method's memory.
R = TypeVar("R")  # The readings that a method gives to its criterion.
W = TypeVar("W")  # What a criterion remembers, which is called its watch.
Tol = Array | float | None  # None if the user left `tol` out.


class State(NamedTuple, Generic[M]):
    """What a method hands back to the loop."""

    point: Point  # The current iterate.
    trial: Array  # Where the loop should evaluate next.
    accepted: Array | bool = False  # Whether `point` has just become a new iterate.
    memory: M = ABSENT  # Any other arrays that the method needs, as a pytree.


class Start(NamedTuple, Generic[W]):
    """Where a method is to run from: the user's start, or the point that a review has left."""

    point: Point
    cause: Array  # The `Reason` for which it is to run.
    watch: W


class Method(ABC, Generic[P, M]):
    """An immutable object of settings, with a rule for choosing the next trial point.

    The loop evaluates `state.trial`, passes the outcome to `step`, and repeats. It does the
    counting, stopping, batching and differentiating, and it shows the method one flat vector.
    """

    entry_point: ClassVar[str] = "minimize"
    takes_bounds: ClassVar[bool] = False
    default_max_steps: ClassVar[int] = 10_000

    @abstractmethod
    def init(self, problem: P, start: Point) -> State[M]:
        """The state at an evaluated start."""

    @abstractmethod
    def step(self, problem: P, state: State[M], trial: Point) -> State[M]:
        """Accept or reject the evaluated trial point, and choose the next."""

    def first_state(self, problem: P, start: Start) -> State[M]:
        """The loop starts and restarts every method with this, which most leave to `init`."""
        return self.init(problem, start.point)

    def default_steps(self, unknowns: int) -> int:
        return self.default_max_steps

    @property
    def descends(self) -> bool:
        """Whether the method accepts only steps that lower the cost."""
        return True

    def is_resting(self, state: State[M]) -> Array | bool:
        """Whether it stays put on purpose, as while it gathers gradients for its next step."""
        return False

    def readings_of(self, problem: P, state: State[M]) -> Any:
        """What its criterion needs besides the points, such as the size of a simplex."""
        return None

    def evaluate(self, problem: P, x: Array) -> Point:
        """What the method needs to know at each trial point."""
        return problem.evaluate(x)

    def work_per_trip(self, problem: P) -> int:
        """Roughly how many numbers it reads. A light solve is compiled with less effort."""
        return problem.program.work

    def check(self, problem: P) -> None:
        """Raise if the method cannot take this problem."""


class SelfStarting(Method[P, M]):
    """A method whose first trial is its start, so that the cost and the step are compiled once."""

    @abstractmethod
    def first_state(self, problem: P, start: Start) -> State[M]:
        """The start's point is blank, and `step` must accept the trial that follows it."""

    def init(self, problem: P, start: Point) -> State[M]:
        state = self.first_state(problem, Start(start.blank, jnp.int32(Reason.RUNNING), None))
        return self.step(problem, state, start)._replace(accepted=False)


class Trip(NamedTuple, Generic[R]):
    """One evaluation and its outcome. It is all that a criterion sees of a method."""

    before: Point  # The iterate that the trial was chosen from.
    trial: Point
    point: Point  # The iterate now.
    following: Array  # The next trial.
    accepted: Array
    readings: R


class Verdict(NamedTuple, Generic[W]):
    """The outcome of a review. A negative `reason` continues the solve from `point`."""

    point: Point
    reason: Array
    evaluations: Array
    watch: W


class Progress(NamedTuple):
    point: Point  # The best so far.
    steps: Array
    goes_on: Array


class Resumption(ABC, Generic[M, W]):
    """Newton's method from an earlier solution, with the constraints that were active there.

    It has no safeguard, and is tried before the method. That runs only if this is not certified.
    """

    @abstractmethod
    def first(self) -> M: ...

    @abstractmethod
    def after(self, state: M) -> M:
        """The state after one more evaluation."""

    @abstractmethod
    def progress(self, state: M) -> Progress: ...

    @abstractmethod
    def verdict(self, state: M) -> Verdict[W]:
        """A success, or else `RUNNING` with the point that the method is to start from."""


class Criterion(ABC, Generic[P, W]):
    """What it means to be a solution: when to stop, and whether the point is then one.

    Its `watch` is a pytree.
    """

    conditions: ClassVar[Conditions]  # The derivative of a solution comes from these.

    @abstractmethod
    def init(self, problem: P, x0: Array) -> W:
        """The watch before anything is evaluated."""

    def warmed(self, problem: P, watch: W, earlier: Point) -> W:
        """The first watch of a solve that starts from an earlier solution."""
        return watch

    def resumption(
        self, problem: P, watch: W, earlier: Point, tol: Tol, max_steps: Array
    ) -> Resumption[Any, W] | None:
        """What such a solve tries before the method, if anything."""
        return None

    @abstractmethod
    def observe(self, problem: P, watch: W, trip: Trip, tol: Tol) -> tuple[W, Array]:
        """The watch and a `Reason`, after one trial. It runs on every trip: keep it cheap."""

    def begin(self, problem: P, watch: W, trip: Trip, tol: Tol) -> tuple[W, Array]:
        """The same, once a method that is not `SelfStarting` has started or restarted.

        The trip shows that start as a step from a blank point.
        """
        start = trip.point
        return self.observe(problem, watch, trip, tol)[0], first_that_holds(
            (start.is_bad_start, Reason.BAD_START),
            (start.meets(tol), Reason.UNDER_REVIEW),
            otherwise=Reason.RUNNING,
        )

    def certify(self, problem: P, watch: W, point: Point, tol: Tol) -> Verdict[W]:
        """The short part of `review` that settles the common case. Otherwise the point stays
        `UNDER_REVIEW`. A direct call compiles the rest only then."""
        return self.review(problem, watch, point, tol)

    def has_certificate(self, problem: P) -> bool:
        """Whether `certify` settles the common case alone, so that the rest can be left out."""
        return False

    def review(self, problem: P, watch: W, point: Point, tol: Tol) -> Verdict[W]:
        """Judge a point that is `UNDER_REVIEW`. This runs once in most solves."""
        return Verdict(point, jnp.int32(Reason.NO_PROGRESS), jnp.int32(0), watch)

    def reviews_when_spent(self, tol: Tol) -> bool:
        """Whether the point at which the steps run out is still worth a review."""
        return False

    def reported(self, watch: W, point: Point) -> dict[str, Array]:
        """Any fields of the `Result` that the criterion knows, such as `lower_bound`."""
        return {}

    def is_smooth(self, problem: P, point: Point) -> Array | bool:
        """Whether the `conditions` describe this solution, which they would not at a kink."""
        return True
