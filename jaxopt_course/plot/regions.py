"""The joint confidence region of two parameters, with the error ellipse."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxopt_course.api.intervals import with_errors
from jaxopt_course.core.printing import all_names, flat
from jaxopt_course.core.result import Result
from jaxopt_course.core.settings import require_between
from jaxopt_course.differences.failures import with_own_failures
from jaxopt_course.engine.compiled import without_nan_checks
from jaxopt_course.plot.inputs import axes, free_parameter
from jaxopt_course.statistics.region import Outline, find_outline, rise_for

ELLIPSE_POINTS = 121


@without_nan_checks()
@with_own_failures()
def contour(
    entry_point: Callable[..., Result],
    /,
    *args: Any,
    parameters: Sequence[str | int] = (0, 1),
    levels: Sequence[float] | float = (0.6827, 0.95),
    ax: Any = None,
    **options: Any,
) -> Any:
    """Draw the joint confidence region of two parameters, and return the axes.

    It is called as `intervals` is. The outline is where the cost, minimised over the other
    parameters, has risen by as much as the level allows. The dashed ellipse is what the covariance
    stands for. A cross marks a solve that failed, and a gap a side that never closes.

    Args:
        parameters: Two names, or places in flattened order.
        levels: For each region, the probability that it holds both true values.
    """
    if "level" in options:
        raise TypeError("`contour` takes `levels`, which is one probability or several.")
    levels = np.sort(np.ravel(levels)).tolist()
    for level in levels:
        require_between("levels", level, 0, 1)
    if isinstance(parameters, str) or not hasattr(parameters, "__len__") or len(parameters) != 2:
        raise ValueError(f"`parameters` must be two names or places, not {parameters!r}.")
    task = with_errors(entry_point, args, options)
    best = task.run()._bare
    pair = np.array([free_parameter(best, p, "parameters") for p in parameters], np.int32)
    names, centre = [all_names(best)[i] for i in pair], flat(best.x)[pair]
    covariance = np.asarray(best.covariance, float)[np.ix_(pair, pair)]
    if pair[0] == pair[1]:
        raise ValueError(f"`parameters` names {names[0]} twice.")
    if not np.isfinite(covariance).all():
        raise ValueError(f"{' and '.join(names)} have no finite errors. {best.message}")

    ax, problem = axes(ax), task.problem.with_own_record(best)
    angles = np.linspace(0, 2 * np.pi, ELLIPSE_POINTS)
    ellipse = _root(covariance) @ np.stack([np.cos(angles), np.sin(angles)])
    for number, level in enumerate(levels):
        rise = np.asarray(rise_for(best, level), centre.dtype)
        outline = task.plan.jitted(find_outline)(best, problem, task.limits, pair, rise)
        _draw(ax, outline, f"{100 * level:.4g}%", f"C{number}")
        assert best._spread is not None
        points = centre[:, None] + np.sqrt(2 * rise / float(best._spread.unit)) * ellipse
        label = "from the covariance" if number == len(levels) - 1 else None
        ax.plot(*points, "--", color="0.5", linewidth=1, label=label)
    ax.plot(*centre, "+", color="0.1", markersize=9, label="best fit")
    ax.set(xlabel=names[0], ylabel=names[1])
    ax.legend(fontsize="small")
    return ax


def _root(covariance: np.ndarray) -> np.ndarray:
    """A Cholesky factor that allows a correlation of one."""
    first, second = np.sqrt(np.diagonal(covariance))
    shared = covariance[0, 1] / first if first else 0
    return np.array([[first, 0], [shared, np.sqrt(max(second**2 - shared**2, 0))]])


def _draw(ax: Any, outline: Outline, label: str, colour: str) -> None:
    places, ends, is_sound = (np.r_[a[0, ::-1], a[1]] for a in map(np.asarray, outline[:3]))
    lower, upper = np.where(np.isfinite(ends), ends, np.nan).T
    left, right = ([np.nan] * bool(is_open) for is_open in outline.is_open)
    x = np.r_[places, right, places[::-1], left, places[0]]
    ax.plot(x, np.r_[lower, right, upper[::-1], left, lower[0]], color=colour, label=label)
    ax.fill_between(places, lower, upper, color=colour, alpha=0.12, linewidth=0)
    if not is_sound.all():
        failed = np.tile(places[~is_sound], 2), np.r_[lower[~is_sound], upper[~is_sound]]
        ax.plot(*failed, "x", color="C3", label="not converged")
