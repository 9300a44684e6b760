"""What the loop asks of a method, and of the criterion that judges its iterates."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.point import Point
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.status import Reason


class State(NamedTuple):
    """What a method hands back to the loop."""

    point: Point  # The current iterate.
    trial: Array  # Where the loop should evaluate next.
    accepted: Array | bool = False  # Whether `point` has just become a new iterate.
    memory: Any = None  # Any other arrays that the method needs, as a pytree.


class Method(ABC):
    """An immutable object of settings, with a rule for choosing the next trial point.

    The loop evaluates `state.trial`, passes the outcome to `step`, and repeats. It does the
    counting, stopping, batching and differentiating, and it shows the method one flat vector.
    """

    entry_point: ClassVar[str] = "minimize"
    takes_bounds: ClassVar[bool] = False
    default_max_steps: ClassVar[int] = 10_000

    @abstractmethod
    def init(self, problem: Problem, start: Point) -> State:
        """The state at the start."""

    @abstractmethod
    def step(self, problem: Problem, state: State, trial: Point) -> State:
        """Accept or reject the evaluated trial point, and choose the next."""

    def starting_point(self, problem: Problem, x: Array, watch: Any) -> Array:
        """Where to start or restart, given a point within the bounds."""
        return x

    def restart(self, problem: Problem, start: Point, watch: Any) -> State:
        """The state at the start and after each review, given what the criterion has seen."""
        return self.init(problem, start)

    @property
    def descends(self) -> bool:
        """Whether the method accepts only steps that lower the cost."""
        return True

    def is_resting(self, state: State) -> Array | bool:
        """Whether it stays put on purpose, as while it gathers gradients for its next step."""
        return False

    def evaluate(self, problem: Problem, x: Array) -> Point:
        """What the method needs to know at each trial point."""
        return problem.evaluate(x)

    def work_per_trip(self, problem: Problem) -> int:
        """Roughly how many numbers it reads. A light solve is compiled with less effort."""
        return problem.traced.program.work

    def check(self, problem: Problem) -> None:  # noqa: B027
        """Raise if the method cannot take this problem."""

    def criterion(self, usual: "Criterion") -> "Criterion":
        """The stopping rules, for a method that cannot use the entry point's usual ones."""
        return usual


class SelfStarting(Method):
    """A method that takes its start as its first trial, so that its step is compiled only once."""

    @abstractmethod
    def unstarted(self, problem: Problem, blank: Point, watch: Any, cause: Array) -> State:
        """A state whose point is blank. `step` must accept the trial that follows it.

        `cause` is the `Reason` for which the method is to run.
        """

    def init(self, problem: Problem, start: Point) -> State:
        blank = start._replace(value=jnp.full_like(start.value, jnp.inf))
        state = self.unstarted(problem, blank, None, jnp.int32(Reason.RUNNING))
        return self.step(problem, state, start)._replace(accepted=False)


class Verdict(NamedTuple):
    """The outcome of a review. A negative `reason` continues the solve from `point`."""

    point: Point
    reason: Array
    evaluations: Array
    watch: Any


class Criterion(ABC):
    """What it means to be a solution: when to stop, and how the solution moves with the data.

    A `watch` is a pytree of whatever the criterion remembers. `tol` is None when left out.
    """

    @abstractmethod
    def init(self, problem: Problem, x0: Array) -> Any:
        """The watch before anything is evaluated."""

    @abstractmethod
    def begin(
        self, problem: Problem, watch: Any, state: State, tol: Array | None
    ) -> tuple[Any, Array]:
        """The watch and a `Reason`, after the method has started or restarted."""

    @abstractmethod
    def observe(
        self,
        problem: Problem,
        watch: Any,
        before: Point,
        trial: Point,
        state: State,
        tol: Array | None,
    ) -> tuple[Any, Array]:
        """The watch and a `Reason`, after one trial. It runs on every trip: keep it cheap."""

    def certify(self, problem: Problem, watch: Any, point: Point, tol: Array | None) -> Verdict:
        """The short part of `review` that settles the common case. Otherwise the point stays
        `UNDER_REVIEW`. A direct call compiles the rest only then."""
        return self.review(problem, watch, point, tol)

    def review(self, problem: Problem, watch: Any, point: Point, tol: Array | None) -> Verdict:
        """Judge a point that is `UNDER_REVIEW`. This runs once in most solves."""
        return Verdict(point, jnp.int32(Reason.NO_PROGRESS), jnp.int32(0), watch)

    def reviews_when_spent(self, tol: Array | None) -> bool:
        """Whether the point at which the steps run out is still worth a review."""
        return False

    def fields(self, watch: Any, point: Point) -> dict[str, Any]:
        """Any fields of the `Result` that the criterion knows, such as `lower_bound`."""
        return {}

    def is_smooth(self, problem: Problem, point: Point) -> Array | bool:
        """Whether `condition` describes this solution, which it would not at a kink."""
        return True

    def stationary_value(self, problem: Problem, unknowns: Array, /) -> Array:
        """A function that equals the cost at a solution, and is level there in all the unknowns.

        Those are x, followed by the multipliers if there are any.
        """
        return problem.value(unknowns)

    def condition(self, problem: Problem, unknowns: Array, /) -> Array:
        """The function of the unknowns and the data that is zero at a solution."""
        return problem.gradient(unknowns)

    @abstractmethod
    def inverse_jacobian(self, problem: Problem, unknowns: Array, /) -> Callable[[Array], Array]:
        """A differentiable solver for systems in the Jacobian of `condition`."""
