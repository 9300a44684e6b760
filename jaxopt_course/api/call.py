"""What the entry points share: from a call to a task, and from that to a result.

An entry point is a documented signature. Its work is done by a function that takes the `Options`
and the remaining arguments, checks them, and returns a `Task`.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec

from jaxopt_course.api.options import Options
from jaxopt_course.api.patterns import Runnable, with_right_patterns
from jaxopt_course.api.recipes import Recipe
from jaxopt_course.api.warm_start import with_warm_start
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.result import Result
from jaxopt_course.differences.failures import with_own_failures
from jaxopt_course.engine.compiled import without_nan_checks
from jaxopt_course.engine.monitor import Monitor
from jaxopt_course.engine.plan import Estimator, Plan
from jaxopt_course.engine.progress import Bar
from jaxopt_course.engine.task import Task

Arguments = ParamSpec("Arguments")
Prepare = Callable[..., Runnable]

OPTIONS = frozenset(field.name for field in dataclasses.fields(Options))
_AS_COST = "Write it as a cost for `minimize`, or as residuals for `least_squares`"
# What to write in place of an argument of SciPy's, or of an option that an entry point lacks.
IN_PLACE_OF = {
    **dict.fromkeys(["jac", "hess", "hessp"], "Leave it out: JAX supplies the derivatives"),
    **dict.fromkeys(["maxiter", "maxfev", "max_nfev"], "Use `max_steps`"),
    **dict.fromkeys(["gtol", "ftol", "xtol"], "Use `tol`, or leave it out"),
    "options": "Pass `tol`, `max_steps` and `progress` directly",
    **dict.fromkeys(
        ["eq", "ineq", "constraints", "penalty", "projection", "bounds", "sparsity"],
        f"None of its methods can honour that. {_AS_COST}",
    ),
    "fixed": "Give that unknown equal `bounds`, or pass its value in `args`",
    "rescue": "Leave it out: the verdict of this solve has no stage that it can do without",
    "warm_start": "Pass the earlier result's x as the start",
    "loss": "A loss applies to residuals, in `least_squares` and `curve_fit`",
    "errors": "`curve_fit` always gives them, and `minimize` and `least_squares` do if asked",
}


def entry_point(
    prepare: Prepare,
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Explain the arguments that the function lacks, and let `start` and `intervals` prepare it."""

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        signature = inspect.signature(function)

        def explain(names: Any) -> None:
            for name in (names - signature.parameters.keys()) & IN_PLACE_OF.keys():
                raise TypeError(f"{function.__name__} takes no `{name}`. {IN_PLACE_OF[name]}.")

        @functools.wraps(function)
        @without_nan_checks()
        @with_own_failures()
        def solve(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
            explain(kwargs.keys())
            return function(*args, **kwargs)

        def task_for(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Runnable:
            explain(kwargs.keys())
            bound = signature.bind(*args, **kwargs)
            bound.apply_defaults()
            return _prepared(prepare, bound.arguments)

        vars(solve)["prepare"] = task_for
        return solve

    return decorate


def run(prepare: Prepare, arguments: dict[str, Any]) -> Result:
    """Solve the call that has these arguments, by name. An entry point passes its `locals()`."""
    return with_right_patterns(functools.partial(_prepared, prepare, arguments))


def _prepared(prepare: Prepare, arguments: dict[str, Any]) -> Runnable:
    options = Options(**{name: arguments[name] for name in arguments.keys() & OPTIONS})
    return prepare(options, **{name: arguments[name] for name in arguments.keys() - OPTIONS})


def task(
    problem: Problem,
    start: list,
    recipe: Recipe,
    options: Options,
    errors: Estimator | None = None,
) -> Task:
    recipe.method.check(problem)
    if errors:
        errors.check(problem)
    limits = options.limits(recipe.method.default_steps(problem.size))
    bar = Bar() if options.progress else None
    monitor = Monitor(options.callback, bar, options.max_seconds is not None)
    rows = options.history_rows(limits, problem.size)
    plan = Plan(*recipe, rows, monitor, errors, bool(options.rescue))
    return Task(
        plan.shared(problem), with_warm_start(start, options.warm_start, problem), problem, limits
    )
