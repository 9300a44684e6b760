"""`intervals`: profile-likelihood intervals for any estimate."""

from collections.abc import Callable
from typing import Any

import jax

from jaxopt_course.api.curve_fit import curve_fit
from jaxopt_course.api.least_squares import least_squares
from jaxopt_course.api.local import NO_ERRORS
from jaxopt_course.api.minimize import minimize
from jaxopt_course.core.result import Result
from jaxopt_course.core.settings import require_between
from jaxopt_course.differences.failures import with_own_failures
from jaxopt_course.engine.compiled import without_nan_checks
from jaxopt_course.engine.task import Task
from jaxopt_course.statistics.intervals import Intervals, find_intervals, quantiles


@without_nan_checks()
@with_own_failures()
def intervals(
    entry_point: Callable[..., Result], /, *args: Any, level: float = 0.6827, **options: Any
) -> Intervals:
    """Solve `entry_point(*args, **options)`, and find each unknown's profile interval.

    An end is where the cost, minimised over the other unknowns, has risen by as much as the
    `level` allows. One that is never reached is the bound, or infinite.

    Args:
        entry_point: `curve_fit`, `least_squares`, or `minimize` on a negative log-likelihood.
        level: The probability that an interval holds the truth. The default is one standard error.

    Returns:
        An object with `lower` and `upper`, shaped like x, `success`, and the best fit as `result`.

    Raises:
        TypeError: If `entry_point` is none of those. Its own errors are raised here too.
        ValueError: If `level` is not between 0 and 1, or there is a `penalty` or a `projection`.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxopt_course as jc
        >>> found = jc.intervals(jc.minimize, lambda mean: mean - 3 * jnp.log(mean), 1.0)
        >>> round(float(found.lower), 2), round(float(found.upper), 2)  # From a count of three.
        (1.58, 5.08)
    """
    table, task = table_for(level), with_errors(entry_point, args, options)
    best = task.run()
    problem = task.problem.with_own_record(best)
    lower, upper, success = task.plan.jitted(find_intervals)(best, problem, task.limits, table)
    return Intervals(lower, upper, success, best)


def table_for(level: Any) -> Any:
    if isinstance(level, jax.core.Tracer):
        raise TypeError("`level` cannot be traced. Close over it.")
    require_between("level", level, 0, 1)
    return quantiles(float(level))


def with_errors(entry_point: Any, args: tuple, options: dict[str, Any]) -> Task:
    if not any(entry_point is known for known in (curve_fit, least_squares, minimize)):
        raise TypeError(
            "`entry_point` must be jc.curve_fit, jc.least_squares or jc.minimize, followed by its "
            "arguments, as in jc.intervals(jc.curve_fit, model, x, y, p0)."
        )
    task = entry_point.prepare(
        *args, **options | ({} if entry_point is curve_fit else {"errors": True})
    )
    if task.plan.errors is None:
        raise ValueError(NO_ERRORS)
    return task
