"""The background of a picture in two unknowns: contours, and where the constraints hold."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxopt_course.api.bounds import flatten, from_pairs
from jaxopt_course.plot.inputs import costs, sample
from jaxopt_course.tracing.flatten import Layout

RESOLUTION = 240
# Each contour encloses this share of the view, so they suit a cost of any scale.
SHARES = np.linspace(0.05, 0.98, 14) ** 2


def grid_over(view: Any, resolution: int = RESOLUTION) -> np.ndarray:
    if np.shape(view) != (2, 2):
        raise ValueError("`view` must be ((left, right), (bottom, top)).")
    return np.stack(np.meshgrid(*(np.linspace(a, b, resolution) for a, b in view)), axis=-1)


def view_around(points: np.ndarray, margin: float) -> np.ndarray:
    points = points[np.isfinite(points).all(axis=1)]
    if not len(points):
        raise ValueError("There is no finite point to draw.")
    low, high = points.min(axis=0), points.max(axis=0)
    size = np.where(high > low, high - low, np.max(high - low) or 1)
    return np.stack([low - margin * size, high + margin * size], axis=1)


def draw_contours(
    ax: Any, fun: Callable[..., Any], layout: Layout, args: Any, grid: np.ndarray
) -> None:
    values = costs(fun, layout, args, grid)
    if np.isfinite(values).any():
        levels = np.unique(np.nanquantile(values, SHARES))
        style = {"colors": "0.7", "linewidths": 0.7, "linestyles": "solid"}
        ax.contour(grid[..., 0], grid[..., 1], values, levels, zorder=1, **style)
    (left, bottom), (right, top) = grid[0, 0], grid[-1, -1]
    ax.set(xlim=(left, right), ylim=(bottom, top))
    name_axes(ax, layout)


def name_axes(ax: Any, layout: Layout) -> None:
    x = layout.structure.unflatten(layout.shapes)
    names = [name for name in x if x[name] is not None] if isinstance(x, dict) else []
    across, up = names if len(names) == 2 else ("x[0]", "x[1]")
    ax.set(xlabel=across, ylabel=up)


def draw_constraints(
    ax: Any, layout: Layout, args: Any, grid: np.ndarray, bounds: Any, eq: Any, ineq: Any
) -> None:
    across, up = grid[..., 0], grid[..., 1]
    margins = [] if ineq is None else [sample(ineq, layout, args, grid)]
    if (box := flatten(from_pairs(bounds), layout)) is not None:
        margins += [grid - np.asarray(box.lower), np.asarray(box.upper) - grid]
    if margins:
        least = np.nan_to_num(np.concatenate(margins, axis=-1).min(axis=-1), nan=-1, posinf=1)
        if least.max() > 0:
            ax.contourf(across, up, least, [0, least.max()], colors=["honeydew"], zorder=0)
        _draw_zero(ax, grid, least, colors="darkseagreen")
        label = "feasible" if eq is None else "inequalities hold"
        ax.fill([], [], facecolor="honeydew", edgecolor="darkseagreen", label=label)
    if eq is not None:
        for values in np.moveaxis(sample(eq, layout, args, grid), -1, 0):
            _draw_zero(ax, grid, values, colors="black", linestyles="dashed")
        ax.plot([], [], "k--", label="eq = 0")


def _draw_zero(ax: Any, grid: np.ndarray, values: np.ndarray, **style: Any) -> None:
    if np.any(values < 0) and np.any(values > 0):
        ax.contour(grid[..., 0], grid[..., 1], values, [0], linewidths=1.4, zorder=1, **style)
