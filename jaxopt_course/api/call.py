"""What the entry points share: the run options, the choice of method, and the hand-over."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import numpy as np

from jaxopt_course.api.bounds import layout_of
from jaxopt_course.api.patterns import with_right_patterns
from jaxopt_course.core.bounds import Bounds
from jaxopt_course.core.limits import require_history
from jaxopt_course.core.loop import Limits
from jaxopt_course.core.method import Criterion, Method
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.result import Result
from jaxopt_course.core.settings import require_between, require_choice, require_count
from jaxopt_course.engine.compiled import without_nan_checks
from jaxopt_course.engine.monitor import Callback, Monitor
from jaxopt_course.engine.plan import Estimator, Plan
from jaxopt_course.engine.progress import Bar
from jaxopt_course.engine.task import Task
from jaxopt_course.tracing.flatten import Layout, PyTree
from jaxopt_course.tracing.traced import trace
from jaxopt_course.verdict.choice import criterion_for

P = ParamSpec("P")
Kind = TypeVar("Kind", bound=Problem)

MOST_STEPS = np.iinfo(np.int32).max
# Arguments that SciPy has and no entry point here does, with what to write in their place.
FOREIGN_ARGUMENTS = {
    **dict.fromkeys(["jac", "hess", "hessp"], "Leave it out: JAX supplies the derivatives"),
    **dict.fromkeys(["maxiter", "maxfev", "max_nfev"], "Use `max_steps`"),
    **dict.fromkeys(["gtol", "ftol", "xtol"], "Use `tol`, or leave it out"),
    "options": "Pass `tol`, `max_steps` and `progress` directly",
}


class Options(NamedTuple):
    """The run options, as the user gave them."""

    tol: Any
    max_steps: Any
    history: bool
    callback: Callback | None
    progress: bool


def entry_point(prepare: Callable[P, Task]) -> Callable[P, Result]:
    """Turn a function that checks a call into one that also runs it. `start` undoes this."""

    @functools.wraps(prepare)
    @without_nan_checks()
    def solve(*args: P.args, **kwargs: P.kwargs) -> Result:
        for name in kwargs.keys() & FOREIGN_ARGUMENTS:
            raise TypeError(f"There is no argument `{name}`. {FOREIGN_ARGUMENTS[name]}.")
        return with_right_patterns(lambda: prepare(*args, **kwargs), lambda task: task.run())

    solve.__dict__["prepare"] = prepare
    return solve


def bind(
    kind: type[Kind], function: Any, name: str, layout: Layout, args: Any, has_aux: bool
) -> Kind:
    require_function(name, function)
    require_flag("has_aux", has_aux)
    return kind(*trace(function, layout, as_args(args), has_aux, kind.adapt))


def as_args(args: Any) -> tuple:
    return args if type(args) is tuple else (args,)


def scalar_start(x0: PyTree, bounds: Bounds | None) -> tuple[Layout, list[Any]]:
    """The layout and the leaves of the start. Without one it is zero, of the bounds' type."""
    if x0 is None:
        layout = layout_of(bounds or Bounds())
        if layout.size == 1:
            x0 = np.zeros((), layout.dtype)
        else:
            return layout, [np.zeros(layout.size, layout.dtype)]
    return Layout.of(x0, "x0")


def random_key(key: Any) -> Any:
    if key is None or isinstance(key, int | np.integer):
        return jax.random.key(key or 0)
    if not isinstance(key, jax.Array):
        raise TypeError(f"`key` must be a jax.random.key or an integer seed, not {key!r}.")
    return key


def choose(method: Any, table: Mapping[str, Callable[[], Method]], *entry_points: str) -> Method:
    """The method for a name, or a settings object that is meant for one of the entry points."""
    if isinstance(method, str):
        return table[require_choice("method", method, table)]()
    if isinstance(method, type) and issubclass(method, Method):
        raise TypeError(f"`method` must be an instance: write {method.__name__}() with brackets.")
    names = ", ".join(map(repr, table))
    if not isinstance(method, Method):
        raise TypeError(f"`method` must be a settings object or one of {names}, not {method!r}.")
    if method.entry_point not in entry_points:
        raise ValueError(
            f"`method` {type(method).__name__} is for `{method.entry_point}`. With "
            f"{entry_points[0]} use one of {names}."
        )
    return method


def task(
    problem: Problem,
    start: list[Any],
    method: Method,
    criterion: Criterion,
    options: Options,
    errors: Estimator | None = None,
) -> Task:
    tol, max_steps, history, callback, progress = options
    method.check(problem)
    if errors:
        errors.check(problem)
    require_flag("history", history)
    require_flag("progress", progress)
    if callback is not None:
        require_function("callback", callback)
    if tol is not None and not isinstance(tol, jax.core.Tracer):
        require_between("tol", tol, 0)
        tol = float(tol)
    if max_steps is None:
        max_steps = method.default_max_steps
    if not isinstance(max_steps, jax.Array) or history:
        require_count("max_steps", max_steps, 0)
        max_steps = np.array(min(max_steps, MOST_STEPS), np.int32)  # Passed faster than a scalar.
    rows = int(max_steps) + 1 if history else None
    if rows:
        require_history(rows, problem.size)
    monitor = Monitor(callback, Bar() if progress else None)
    plan = Plan.of(problem, method, criterion_for(method, criterion), rows, monitor, errors)
    return Task(plan, start, problem.data, Limits(tol, max_steps))


def require_function(name: str, function: Any) -> None:
    if not callable(function):
        raise TypeError(
            f"`{name}` must be a function, not {type(function).__name__}. Pass the function "
            "itself, without calling it."
        )


def require_flag(name: str, value: Any) -> None:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"`{name}` must be True or False, not {value!r}.")
