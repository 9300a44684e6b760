"""The profile of a cost in one parameter, with its interval."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_course.api.intervals import intervals, table_for, with_errors
from jaxopt_course.core.loop import Limits
from jaxopt_course.core.printing import all_names, flat
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.result import Result
from jaxopt_course.core.status import Status, status_of
from jaxopt_course.engine.plan import Plan
from jaxopt_course.plot.inputs import axes, free_parameter
from jaxopt_course.statistics.intervals import rise_at
from jaxopt_course.statistics.profile import Profile, trend_of

# Each side has so many points, out to this multiple of the distance to the interval's end.
POINTS, REACH = 40, 2.0


def profile(
    entry_point: Callable[..., Result],
    /,
    *args: Any,
    parameter: str | int = 0,
    level: float = 0.6827,
    ax: Any = None,
    **options: Any,
) -> Any:
    """Draw the profile of one parameter, and return the axes. It is called as `intervals` is.

    The dashed parabola is what the standard error stands for. A cross marks a solve that failed.

    Args:
        parameter: Its name, or its place in flattened order.
    """
    task = with_errors(entry_point, args, options)
    found = intervals(entry_point, *args, level=level, **options)
    best, box = found.result._bare, task.problem.box
    index = free_parameter(best, parameter, "parameter")
    assert best._spread is not None
    centre, error, *ends = (flat(t)[index] for t in (best.x, best.stderr, found.lower, found.upper))
    widths = np.abs(np.array(ends) - centre)
    known = [w for w in (*widths, error) if 0 < w < np.inf] or [abs(centre) or 1]
    widths = np.where(np.isfinite(widths), widths, 3 * max(known))
    sides = centre + np.outer([-1, 1] * widths, np.linspace(0, REACH, POINTS))
    sides = np.clip(sides, box.lower[index], box.upper[index]).astype(centre.dtype)
    costs, successes = task.plan.jitted(_walk)(best, task.problem, task.limits, index, sides)

    unit = float(best._spread.unit) / 2
    x, height, is_solved = (
        np.r_[a[0, ::-1], a[1]] for a in (sides, (costs - best.fun) / unit, successes)
    )
    ax, top = axes(ax), float(rise_at(best, table_for(level))[1]) / unit
    (line,) = ax.plot(x, height, label="profile")
    if not is_solved.all():
        ax.plot(x[~is_solved], height[~is_solved], "x", color="C3", label="not converged")
    if 0 < error < np.inf:
        ax.plot(x, ((x - centre) / error) ** 2, "--", color="0.5", label="from the standard error")
    ax.axhline(top, color="0.25", linewidth=0.8)
    style = {"color": line.get_color(), "alpha": 0.15, "linewidth": 0}
    ax.axvspan(*np.clip(ends, x[0], x[-1]), label=f"{100 * level:.4g}% interval", **style)
    bottom = min(np.nanmin(height), 0) - top / 10
    ax.set(xlabel=all_names(best)[index], ylabel="Δχ²", ylim=(bottom, REACH**2 * top))
    ax.legend(fontsize="small", loc="upper center")
    return ax


def _walk(
    plan: Plan, best: Result, problem: Problem, limits: Limits, index: Array, sides: Array
) -> tuple[Array, Array]:
    """The profile along each row of values, and where its solves converged."""
    profile, trend = (
        Profile(plan, problem, limits, index),
        trend_of(jnp.asarray(best.covariance), index),
    )

    def solve(near: Array, value: Array) -> tuple[Array, tuple[Array, Array]]:
        run = profile.solve(value, near, trend)
        is_solved = status_of(run.reason) == Status.CONVERGED
        return jnp.where(is_solved, run.best.x, near), (run.best.value, is_solved)

    x = problem.flatten(jax.tree.leaves(best.x))
    return lax.map(lambda values: lax.scan(solve, x, values)[1], sides)
