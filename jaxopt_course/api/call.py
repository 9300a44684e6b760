"""What the entry points share: the run options, the choice of method, and the hand-over."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec

import jax
import numpy as np

from jaxopt_course.core.flatten import Layout, PyTree
from jaxopt_course.core.limits import require_history
from jaxopt_course.core.loop import Limits
from jaxopt_course.core.method import Criterion, Method
from jaxopt_course.core.objective import Objective
from jaxopt_course.core.result import Result
from jaxopt_course.core.settings import require_between, require_choice, require_count
from jaxopt_course.core.task import Plan, Task
from jaxopt_course.core.tracing import trace

P = ParamSpec("P")

MOST_STEPS = np.iinfo(np.int32).max


def entry_point(prepare: Callable[P, Task]) -> Callable[P, Result]:
    """Turn a function that checks a call into one that also runs it. `start` undoes this."""

    @functools.wraps(prepare)
    def solve(*args: P.args, **kwargs: P.kwargs) -> Result:
        return prepare(*args, **kwargs).run()

    solve.__dict__["prepare"] = prepare
    return solve


def bind(
    kind: type[Objective], function: Any, name: str, x0: PyTree, args: Any, has_aux: bool
) -> tuple[Objective, list[Any]]:
    """The objective for the function called `name`, and the leaves of the start."""
    if not callable(function):
        raise TypeError(
            f"`{name}` must be a function, not {type(function).__name__}. Pass the function "
            "itself, without calling it, and then the start."
        )
    _require_flag("has_aux", has_aux)
    layout, leaves = Layout.of(x0, "x0")
    args = tuple(args) if type(args) is tuple else (args,)
    return kind(*trace(function, layout, args, has_aux, kind.adapt)), leaves


def choose(method: Any, table: Mapping[str, Callable[[], Method]]) -> Method:
    """The method for a name or a settings object."""
    if isinstance(method, str):
        return table[require_choice("method", method, table)]()
    if isinstance(method, type) and issubclass(method, Method):
        raise TypeError(f"`method` must be an instance: write {method.__name__}() with brackets.")
    if not isinstance(method, Method):
        names = ", ".join(map(repr, table))
        raise TypeError(f"`method` must be a settings object or one of {names}, not {method!r}.")
    return method


def task(
    objective: Objective,
    start: list[Any],
    method: Method,
    criterion: Criterion,
    tol: Any,
    max_steps: Any,
    history: bool,
) -> Task:
    method.check(objective)
    _require_flag("history", history)
    if tol is not None and not isinstance(tol, jax.core.Tracer):
        require_between("tol", tol, 0)
        tol = float(tol)
    if max_steps is None:
        max_steps = method.default_max_steps
    if not isinstance(max_steps, jax.Array) or history:
        require_count("max_steps", max_steps, 0)
        max_steps = np.int32(min(max_steps, MOST_STEPS))
    rows = int(max_steps) + 1 if history else None
    if rows:
        require_history(rows, objective.size)
    plan = Plan.of(objective, method, method.criterion(criterion), rows)
    return Task(plan, start, objective.data, Limits(tol, max_steps))


def _require_flag(name: str, value: Any) -> None:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"`{name}` must be True or False, not {value!r}.")
