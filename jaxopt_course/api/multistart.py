"""`multistart`: a local method from many starts."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxopt_course.api.bounds import is_known
from jaxopt_course.api.minimize import minimize
from jaxopt_course.api.patterns import with_right_patterns
from jaxopt_course.core.limits import require_history
from jaxopt_course.core.result import Result
from jaxopt_course.engine.compiled import without_nan_checks
from jaxopt_course.engine.monitor import Callback
from jaxopt_course.engine.task import Task
from jaxopt_course.nonconvex.minima import solve_from_all
from jaxopt_course.tracing.flatten import Layout, PyTree


@without_nan_checks()
def multistart(
    fun: Callable[..., Any],
    starts: PyTree,
    args: Any = (),
    *,
    method: Any = None,
    bounds: Any = None,
    eq: Callable[..., Any] | None = None,
    ineq: Callable[..., Any] | None = None,
    tol: Any = None,
    max_steps: Any = None,
    has_aux: bool = False,
    history: bool = False,
    callback: Callback | None = None,
    progress: bool = False,
) -> Result:
    """Run `minimize` from each start, on all cores and devices. Return the best converged `Result`.

    It also has `runs`, the batch of all the results, and `minima`, the distinct minima.

    Args:
        starts: An array with one start to a row, or a pytree of such arrays. The other arguments
            are those of `minimize`.

    Example:
        >>> import jaxopt_course as jc
        >>> best = jc.multistart(lambda x: (x**2 - 1) ** 2 + x / 4, [-2, 0.5, 2])
        >>> round(float(best.x), 2), best.minima.count.tolist()
        (-1.03, [1, 2])
    """
    if type(starts) is list and starts and all(np.ndim(s) for s in starts):  # A list of rows.
        starts = (np if is_known(starts) else jax.numpy).stack(list(map(_as_row, starts)))
    layout, leaves = Layout.of(starts, "starts")
    counts = {shape[:1] for shape in layout.shapes}
    if len(counts) > 1 or () in counts:
        raise ValueError(
            "`starts` needs a first axis with one entry for each start, of the same length in "
            f"every leaf, but the shapes are {list(layout.shapes)}."
        )
    one = layout.structure.unflatten(
        [np.zeros(s[1:], d) for s, d in zip(layout.shapes, layout.dtypes, strict=True)]
    )
    options = {"tol": tol, "max_steps": max_steps, "has_aux": has_aux, "history": history}
    options |= {"callback": callback, "progress": progress}
    options |= {"method": method, "bounds": bounds, "eq": eq, "ineq": ineq}

    def run(task: Task) -> Result:
        if task.plan.history_rows:
            require_history(task.plan.history_rows, task.plan.template.size, len(leaves[0]))
        return solve_from_all(task.plan, leaves, task.data, task.limits)

    result = with_right_patterns(lambda: vars(minimize)["prepare"](fun, one, args, **options), run)
    if result.minima is None or not is_known(result.minima):
        return result
    found = np.count_nonzero(result.minima.count)
    return replace(result, minima=jax.tree.map(lambda rows: rows[:found], result.minima))


def _as_row(start: Any) -> Any:
    return np.asarray(start) if is_known(start) else jax.numpy.asarray(start)
