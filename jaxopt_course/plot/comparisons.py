"""The picture of a comparison of methods."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from jaxopt_course.comparing.comparison import Comparison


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
    is_finite = np.isfinite(referee.at_starts.costs)
    lowest, first = referee.lowest[is_finite], referee.at_starts.costs[is_finite]
    colours = {row["method"]: f"C{i}" for i, row in enumerate(comparison.rows)}
    for label, curve in curves.items() if is_finite.any() else ():
        # A log scale has no place for zero, so a curve ends at the rounding of the cost.
        floor = referee.problem.eps * np.median(
            np.abs(lowest) + referee.problem.eps * (first - lowest)
        )
        heights = np.maximum(np.median(curve.costs[:, is_finite] - lowest, axis=1), floor or 1)
        style = {"color": colours[label], "marker": ".", "markersize": 4, "label": label}
        by_evaluations.plot(curve.evaluations, heights, **style)
        by_time.plot(curve.seconds, heights, **style)
    logarithmic = {"xscale": "log", "yscale": "log"}
    by_evaluations.set(
        xlabel="evaluations for each start", ylabel="cost − lowest cost", **logarithmic
    )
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
