"""The iterates of solves in two unknowns, over the contours of their cost."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.animation import FuncAnimation

from jaxopt_course.plot.inputs import Results, axes, by_label, histories, in_plane
from jaxopt_course.plot.plane import draw_constraints, draw_contours, grid_over, view_around
from jaxopt_course.tracing.flatten import Layout

# A longer path is a plain line, since its dots would run together.
MOST_DOTS = 150
MOST_FRAMES = 120


def path(
    fun: Callable[..., Any],
    results: Results,
    args: Any = (),
    *,
    bounds: Any = None,
    eq: Callable[..., Any] | None = None,
    ineq: Callable[..., Any] | None = None,
    view: Any = None,
    ax: Any = None,
) -> Any:
    """Draw each result's steps over the contours of `fun(x, *args)`, and return the axes.

    Args:
        results: A `Result` with a history, a list of them, or a dict of them by label.
        bounds: As given to `minimize`, to show where they hold.
        eq: Likewise, the equalities.
        ineq: Likewise, the inequalities.
        view: ((left, right), (bottom, top)). The default holds every step.
    """
    planar = {label: in_plane(history.x) for label, history in histories(results).items()}
    layout = Layout.of_start(next(iter(by_label(results).values())).x, "x")[0]
    if view is None:
        # An answer often lies on the region's edge, so the region needs room to show.
        margin = 0.15 if bounds is None and eq is None and ineq is None else 0.5
        view = view_around(np.concatenate([points for _, points in planar.values()]), margin)
    grid, ax = grid_over(view), axes(ax)
    draw_contours(ax, fun, layout, args, grid)
    draw_constraints(ax, layout, args, grid, bounds, eq, ineq)
    for label, (_, points) in planar.items():
        marker = "." if len(points) <= MOST_DOTS else ""
        steps = f"{len(points) - 1:,} step" + "s" * (len(points) != 2)
        label = f"{label} ({steps})" if label else steps
        (line,) = ax.plot(*points.T, marker=marker, linewidth=1.2, label=label, gid="steps")
        ax.plot(*points[0], "o", color="black", markerfacecolor="white", zorder=3)
        ax.plot(*points[-1], "*", color=line.get_color(), markersize=13, mec="black", zorder=3)
    ax.legend(fontsize="small")
    return ax


def animate(
    fun: Callable[..., Any], results: Results, args: Any = (), *, ax: Any = None, **options: Any
) -> FuncAnimation:
    """`path`, drawn step by step. It returns the animation, which can `save` or `to_jshtml`."""
    earlier = 0 if ax is None else len(ax.lines)
    ax = path(fun, results, args, ax=ax, **options)
    lines = [line for line in ax.lines[earlier:] if line.get_gid() == "steps"]
    paths = [line.get_xydata() for line in lines]
    last = max(map(len, paths)) - 1
    # A long path slows down as it goes, so its later frames cover more steps.
    frames = np.arange(last + 1)
    if last >= MOST_FRAMES:
        frames = np.unique(np.geomspace(1, last + 1, MOST_FRAMES).round().astype(int)) - 1
    # A legend that chose its place anew for each frame would jump about.
    ax.figure.draw_without_rendering()
    corner = ax.transAxes.inverted().transform(ax.get_legend().get_window_extent().p0)
    ax.legend(fontsize="small", loc=tuple(corner))

    def draw(step: int) -> list[Any]:
        for line, points in zip(lines, paths, strict=True):
            line.set_data(*points[: step + 1].T)
        ax.set_title(f"step {step}")
        return lines

    return FuncAnimation(ax.figure, draw, frames=frames.tolist(), interval=150)
