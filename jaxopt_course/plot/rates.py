"""How fast solves converge."""

from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from jaxopt_course.core.settings import require_choice
from jaxopt_course.plot.inputs import Results, axes, histories
from jaxopt_course.plot.paths import MOST_DOTS

# The steps get a log scale too if one run takes this many times as many as another.
UNEVEN = 20


def convergence(
    results: Results, *, measure: str = "optimality", minimum: float | None = None, ax: Any = None
) -> Any:
    """Draw a measure against the steps on a log scale, and return the axes.

    A value of exactly zero has no place on that scale, and is left out.

    Args:
        results: A `Result` with a history, a list of them, or a dict of them by label.
        measure: "optimality", or "fun" for the cost less its `minimum`.
        minimum: The default is the lowest cost in any of the results.
    """
    measure = require_choice("measure", measure, ("optimality", "fun"))
    runs, floor, name = histories(results), 0.0, "optimality"
    if measure == "fun":
        every = np.concatenate([history.fun for history in runs.values()])
        floor = np.min(every[np.isfinite(every)], initial=np.inf) if minimum is None else minimum
        name = "cost − lowest cost" if minimum is None else "cost − minimum"
    elif minimum is not None:
        raise ValueError("`minimum` goes with measure='fun'.")
    ax = axes(ax)
    ax.set(yscale="log", xlabel="step", ylabel=name)
    for label, history in runs.items():
        values = getattr(history, measure) - floor
        marker = "." if len(values) <= MOST_DOTS else ""
        ax.plot(np.where(values > 0, values, np.nan), marker=marker, linewidth=1.2, label=label)
    lengths = [len(history.fun) for history in runs.values()]
    if max(lengths) > max(UNEVEN * min(lengths), MOST_DOTS):
        ax.set_xscale("symlog", linthresh=1, linscale=0.3)
        ax.set_xlim(left=0)
    else:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.grid(alpha=0.3)
    if any(runs):
        ax.legend(fontsize="small")
    return ax
