"""The picture of a comparison of methods."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from jaxopt_course.comparing.comparison import Comparison
from jaxopt_course.comparing.referee import Referee

# Two methods have reached the same cost if they differ by this share of it.
SAME = 1e-4


def compare(comparison: Comparison, ax: Any = None) -> Any:
    """Draw the cost against evaluations and against time, and the share of the starts solved.

    The cost is the median over the starts, above the lowest that any method reached from each.
    The methods run again for this, with smaller limits on their steps.

    Args:
        comparison: What `jc.compare` returned.
        ax: Three axes, or one whose place the three are to share.

    Returns:
        The three axes.
    """
    if not isinstance(comparison, Comparison):
        raise TypeError("`comparison` must be what jc.compare returned.")
    by_evaluations, by_time, shares = panels = _three(ax)
    curves, referee = comparison._curves, comparison._referee
    colours = {row["method"]: f"C{i}" for i, row in enumerate(comparison.rows)}
    heights, title = _heights({label: curve.costs for label, curve in curves.items()}, referee)
    for label, values in heights.items():
        style = {"color": colours[label], "marker": ".", "markersize": 4, "label": label}
        by_evaluations.plot(curves[label].evaluations, values, **style)
        by_time.plot(curves[label].seconds, values, **style)
    if heights:
        by_evaluations.legend(fontsize="small")
    logarithmic = {"xscale": "log", "yscale": "log"}
    by_evaluations.set(xlabel="evaluations for each start", ylabel=title, **logarithmic)
    by_time.set(xlabel="seconds for all the starts", **logarithmic)
    for panel in (by_evaluations, by_time):
        panel.grid(alpha=0.3)

    solved = [100 * row["solved"] for row in comparison.rows]
    bars = shares.barh(list(colours), solved, color=list(colours.values()))
    shares.bar_label(bars, [cells[1] for cells in comparison._cells()[1:]], padding=3)
    shares.set(xlabel="starts solved (%)", xlim=(0, 125), xticks=[0, 50, 100])
    shares.invert_yaxis()
    shares.spines[["top", "right"]].set_visible(False)
    return panels


def _heights(costs: dict[str, np.ndarray], referee: Referee) -> tuple[dict[str, np.ndarray], str]:
    """What to draw for each method, and its name.

    If only one method reaches the lowest cost, then to subtract that cost would make its lead look
    endless. So a positive cost is then drawn as it is.
    """
    is_finite, eps = np.isfinite(referee.at_starts.costs), referee.problem.eps
    if not (is_finite.any() and costs):
        return {}, "cost"
    first = referee.at_starts.costs[is_finite]
    costs = {label: rows[:, is_finite] for label, rows in costs.items()}
    lowest = np.vstack([first, *costs.values()]).min(axis=0)
    reach_it = sum(
        np.median(rows[-1] - lowest) <= SAME * np.median(lowest) for rows in costs.values()
    )
    is_plain = reach_it < 2 and bool(np.all(lowest > 0))
    base = 0 * lowest if is_plain else lowest
    # A log scale has no place for zero, so a curve ends at the rounding of the cost.
    floor = eps * np.median(np.abs(lowest) + eps * (first - lowest)) or 1
    heights = {
        k: np.maximum(np.median(rows - base[None], axis=1), floor) for k, rows in costs.items()
    }
    return heights, "cost" if is_plain else "cost − lowest cost"


def _three(ax: Any) -> np.ndarray:
    widths: dict[str, Any] = {"width_ratios": [3, 3, 2]}
    if ax is None:
        return plt.subplots(1, 3, figsize=(11, 3.6), layout="constrained", **widths)[1]
    if np.size(ax) == 3:
        return np.ravel(ax)
    if np.ndim(ax) or getattr(ax, "get_subplotspec", lambda: None)() is None:
        raise ValueError("`ax` must be three axes, or one subplot.")
    panels = ax.get_subplotspec().subgridspec(1, 3, **widths).subplots()
    ax.remove()
    return panels
