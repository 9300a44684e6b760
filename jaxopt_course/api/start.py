"""`start`: any solve, stepped by hand."""

from collections.abc import Callable
from typing import ParamSpec

from jaxopt_course.core.result import Result
from jaxopt_course.engine.compiled import without_nan_checks
from jaxopt_course.engine.stepping import Stepper, begin

P = ParamSpec("P")


@without_nan_checks()
def start(solver: Callable[P, Result], /, *args: P.args, **kwargs: P.kwargs) -> Stepper:
    """Set up `solver(*args, **kwargs)` and evaluate its start, without taking a step.

    Example:
        >>> import jaxopt_course as jc
        >>> stepper = jc.start(jc.minimize, lambda x: (x - 3) ** 2, 0.0, method="newton")
        >>> while not stepper.done:
        ...     stepper = stepper.step()
        >>> int(stepper.result.nit), round(float(stepper.result.x), 5)
        (1, 3.0)
    """
    prepare = getattr(solver, "prepare", None)
    if prepare is None:
        raise TypeError(
            "`solver` must be an entry point, as in jc.start(jc.minimize, fun, x0), "
            f"not {solver!r}."
        )
    task = prepare(*args, **kwargs)
    if task.plan.monitor:
        raise ValueError("`start` takes no `callback` or `progress`. Look at each step's `result`.")
    return begin(task)
