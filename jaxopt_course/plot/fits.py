"""A fitted curve, with its uncertainty and its residuals."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxopt_course.api.curve_fit import Curve
from jaxopt_course.api.propagate import propagate
from jaxopt_course.core.result import Result
from jaxopt_course.plot.inputs import axes


def fit(
    model: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    result: Result,
    *,
    sigma: Any = None,
    sigma_x: Any = None,
    ax: Any = None,
) -> Any:
    """Draw the `result` of `curve_fit`, with the residuals beneath, and return the axes.

    The band is two standard errors of the fitted curve, not of a new measurement.

    Args:
        sigma: Error bars for the data: a number, one for each value, or a covariance matrix.
        sigma_x: Error bars in x: a number, or one for each value.
    """
    if not isinstance(result, Result) or result.reduced_chi_square is None or np.ndim(result.nit):
        raise ValueError("`result` must be that of one call of curve_fit.")
    if np.ndim(xdata) != 1 or np.shape(xdata) != np.shape(ydata) or np.iscomplexobj(ydata):
        raise ValueError("`xdata` and `ydata` must be real vectors of the same length.")
    xdata, ydata = np.asarray(xdata, float), np.asarray(ydata, float)
    if sigma is not None:
        sigma = np.sqrt(np.diagonal(sigma)) if np.ndim(sigma) == 2 else np.asarray(sigma)
    low, high = np.nanmin(xdata), np.nanmax(xdata)
    # Positive data may be shown on a log scale, where the curve must be smooth too.
    x = np.union1d(np.linspace(low, high, 300), np.geomspace(low, high, 300) if low > 0 else [])

    def values(params: Any, x: Any) -> Any:
        return jnp.broadcast_to(Curve(model, has_aux=False)(params, x)[0], x.shape)

    curve, error = map(np.asarray, propagate(values, result, x))
    fitted = np.asarray(values(result.x, jnp.asarray(xdata)))
    ax = axes(ax)
    points = {"fmt": "o", "markersize": 3, "color": "0.25", "ecolor": "0.65", "elinewidth": 0.8}
    ax.errorbar(xdata, ydata, sigma, sigma_x, label="data", **points)
    (line,) = ax.plot(x, curve, zorder=3, label="fit")
    if np.isfinite(error).any():
        band = 2 * error
        style = {"color": line.get_color(), "alpha": 0.3, "linewidth": 0}
        ax.fill_between(x, curve - band, curve + band, label="± 2 standard errors", **style)
    ax.set_ylabel("y")
    ax.tick_params(labelbottom=False)
    ax.legend(fontsize="small")

    below = ax.inset_axes([0, -0.33, 1, 0.28], sharex=ax)
    below.axhline(0, color=line.get_color(), linewidth=1)
    below.errorbar(xdata, ydata - fitted, sigma, **points)
    below.set(xlabel="x", ylabel="data − fit")
    return ax
