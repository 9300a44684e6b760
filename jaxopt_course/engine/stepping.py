"""A solve that its caller advances, one accepted step at a time."""

from dataclasses import dataclass, field, replace

import jax
from jax import Array

from jaxopt_course.core.loop import Limits, Run
from jaxopt_course.core.method import State
from jaxopt_course.core.problem import STATIC, Problem
from jaxopt_course.core.result import Result
from jaxopt_course.core.trees import select
from jaxopt_course.core.warm import StartLeaves, origin_of
from jaxopt_course.engine.compiled import without_nan_checks
from jaxopt_course.engine.plan import Plan
from jaxopt_course.engine.task import Labels, Task


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Stepper:
    """A solve in progress, made by `start`. It is immutable, and a pytree."""

    _plan: Plan = field(metadata=STATIC)
    _problem: Problem
    _limits: Limits
    _labels: Labels | None
    _run: Run
    _state: State

    @property
    def done(self) -> Array:
        """Whether the solve has ended, for any reason."""
        return self._run.reason >= 0

    @property
    @without_nan_checks()
    def result(self) -> Result:
        """The result so far. Its status is `MAX_STEPS` until the solve is done."""
        result = self._plan.jitted(Plan.result_of)(self._run, self._problem, self._limits)
        result = self._problem.with_calls(result)
        return self._labels.add_to(result) if self._labels else result

    @without_nan_checks()
    def step(self) -> "Stepper":
        """The solve after one more accepted step, or at its end. Once done, it stays as it is."""
        run, state = self._plan.jitted(_advance)(
            self._run, self._state, self._problem, self._limits
        )
        return replace(self, _run=run, _state=state)


def begin(task: Task) -> Stepper:
    problem = task.problem.with_own_record(task.start)
    run, state = task.plan.jitted(_begin)(task.start, problem, task.limits)
    return Stepper(task.plan, problem, task.limits, task.labels, run, state)


def _begin(plan: Plan, start: StartLeaves, problem: Problem, limits: Limits) -> tuple[Run, State]:
    loop = plan.loop(problem, limits)
    prepared = loop.prepare(origin_of(problem, start))
    run, state = loop.begin(prepared)
    return select(prepared.reason < 0, run, prepared), state


def _advance(
    plan: Plan, run: Run, state: State, problem: Problem, limits: Limits
) -> tuple[Run, State]:
    return plan.loop(problem, limits).advance(run, state)
