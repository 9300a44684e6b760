"""Which starts lead to which minimum."""

from typing import Any

import jax
import numpy as np

from jaxopt_course.core.result import Result
from jaxopt_course.plot.inputs import axes, in_plane
from jaxopt_course.plot.plane import name_axes
from jaxopt_course.tracing.flatten import PyTree

# Only so many colours can be told apart. Higher minima share one.
MOST_COLOURS = 7


def basins(result: Result, starts: PyTree, *, ax: Any = None) -> Any:
    """Colour the `starts` of a `multistart` by the minimum that each reached. Return the axes."""
    if not isinstance(result, Result) or result.runs is None or result.minima is None:
        raise ValueError("`result` must be that of multistart.")
    (layout, ends), is_solved = in_plane(result.runs.x), np.asarray(result.runs.success)
    points = in_plane(np.asarray(starts, float) if isinstance(starts, list) else starts)[1]
    if len(points) != len(ends):
        raise ValueError(f"`starts` has {len(points)} rows, but `result` has {len(ends)} runs.")
    found = np.count_nonzero(result.minima.count)
    basin = np.full(len(ends), -1)
    if found:
        minima = in_plane(jax.tree.map(lambda rows: rows[:found], result.minima.x))[1]
        nearest = np.full(len(ends), np.inf)
        for k, minimum in enumerate(minima):
            distance = np.linalg.norm(ends - minimum, axis=1)
            basin[is_solved & (distance < nearest)] = min(k, MOST_COLOURS)
            nearest = np.fmin(nearest, distance)

    ax, size = axes(ax), np.clip(130_000 / len(points), 2, 40)
    for k in np.unique(basin[basin >= 0]):
        members = points[basin == k]
        name = f"cost {float(result.minima.fun[k]):.3g}" if k < MOST_COLOURS else "higher minima"
        label = f"{name} ({len(members)})"
        ax.scatter(*members.T, s=size, color=f"C{k}", marker="s", linewidths=0, label=label)
        reached = minima[k : k + 1] if k < MOST_COLOURS else minima[k:]
        ax.plot(*reached.T, "*", color=f"C{k}", markersize=15 if k < MOST_COLOURS else 8, mec="k")
    if not is_solved.all():
        label = f"not converged ({np.sum(~is_solved)})"
        ax.scatter(
            *points[~is_solved].T, s=size, c="black", marker="x", linewidths=0.7, label=label
        )
    name_axes(ax, layout)
    place = {"loc": "upper left", "bbox_to_anchor": (1, 1), "markerscale": (30 / size) ** 0.5}
    ax.legend(title="minimum (starts)", fontsize="small", **place)
    return ax
