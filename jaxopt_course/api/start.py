"""`start`: any solve, stepped by hand."""

from collections.abc import Callable
from typing import ParamSpec

from jaxopt_course.core.result import Result
from jaxopt_course.differences.failures import with_own_failures
from jaxopt_course.engine.compiled import without_nan_checks
from jaxopt_course.engine.stepping import Stepper, begin
from jaxopt_course.engine.task import Task

P = ParamSpec("P")


@without_nan_checks()
@with_own_failures()
def start(solver: Callable[P, Result], /, *args: P.args, **kwargs: P.kwargs) -> Stepper:
    """Set up `solver(*args, **kwargs)` and evaluate its start, without taking a step.

    Raises:
        TypeError: If `solver` is not an entry point. Its own errors are raised here too.
        ValueError: If there is a `callback`, `progress` or `max_seconds`.

    Examples:
        >>> import jaxopt_course as jc
        >>> stepper = jc.start(jc.minimize, lambda x: (x - 3) ** 2, 0.0, method="newton")
        >>> while not stepper.done:
        ...     stepper = stepper.step()
        >>> int(stepper.result.nit), round(float(stepper.result.x), 5)
        (1, 3.0)
    """
    task = vars(solver)["prepare"](*args, **kwargs) if hasattr(solver, "prepare") else None
    if not isinstance(task, Task):
        raise TypeError(
            "`solver` must be an entry point for one solve, as in "
            f"jc.start(jc.minimize, fun, x0), not {solver!r}."
        )
    if task.plan.monitor:
        raise ValueError(
            "`start` takes no `callback` or `progress`, and no `max_seconds`. Look at each step's "
            "`result`, and at the clock, in your own loop."
        )
    return begin(task)
