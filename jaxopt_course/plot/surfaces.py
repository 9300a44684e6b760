"""The shape of a cost around a point."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxopt_course.analysis.stationary_points import PointKind
from jaxopt_course.api.analysis import classify
from jaxopt_course.core.settings import require_between
from jaxopt_course.plot.inputs import axes, costs
from jaxopt_course.plot.plane import draw_contours, grid_over, name_axes
from jaxopt_course.tracing.flatten import Layout, PyTree


def surface(
    fun: Callable[..., Any], x: PyTree, args: Any = (), *, radius: float = 1.0, ax: Any = None
) -> Any:
    """Draw `fun` within `radius` of x, with the Hessian's eigen-directions, and return the axes.

    The title says what kind of point x is. Axes that are not 3-D get contours.
    """
    require_between("radius", radius, 0)
    layout, leaves = Layout.of_start(x, "x")
    if layout.size != 2:
        raise ValueError(f"This picture is for two unknowns, but there are {layout.size}.")
    centre, found = np.asarray(layout.flatten(leaves)), classify(fun, x, args)
    view = centre[:, None] + [[-radius, radius]]
    lines = centre + np.einsum("t,ik->kti", np.linspace(-radius, radius, 41), found.eigenvectors)

    ax = axes(ax, projection="3d")
    if ax.name == "3d":
        grid = grid_over(view, 41)
        values = costs(fun, layout, args, np.concatenate([grid, lines]))
        ax.computed_zorder = False  # Or the surface would hide the lines that lie on it.
        style = {"color": "0.92", "edgecolor": "0.6", "linewidth": 0.3, "shade": False}
        ax.plot_surface(*np.moveaxis(grid, -1, 0), values[:-2], rcount=20, ccount=20, **style)
        lines = np.dstack([lines, values[-2:]])
        name_axes(ax, layout)
        ax.set_zlabel("cost", labelpad=10)
        ax.locator_params(nbins=4)
        # Seen from between the two directions, neither curve is edge on.
        heading = np.degrees(np.arctan2(*np.asarray(found.eigenvectors)[::-1, 0]))
        ax.view_init(azim=(np.nan_to_num(heading) + 45) % 90 - 90)
        ax.set_box_aspect(None, zoom=0.85)
    else:
        draw_contours(ax, fun, layout, args, grid_over(view))
        ax.set_aspect("equal")
    for line, eigenvalue in zip(lines, np.asarray(found.eigenvalues), strict=True):
        ax.plot(*line.T, linewidth=2, zorder=3, label=f"curvature {eigenvalue:.3g}")
    ax.plot(*lines[0, 20], "ko", zorder=4)
    ax.set_title(PointKind(int(found.kind)).name.lower().replace("_", " "))
    ax.legend(fontsize="small")
    return ax
