"""`curve_fit`: a model's parameters, with their errors."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxopt_course.api import measurements
from jaxopt_course.api.call import Options, entry_point, require_flag, require_function, task
from jaxopt_course.api.least_squares import bind_residuals, choose_method
from jaxopt_course.core.limits import LARGEST_MATRIX
from jaxopt_course.core.settings import require_choice
from jaxopt_course.engine.monitor import Callback
from jaxopt_course.engine.task import Task
from jaxopt_course.engine.tracing.flatten import Layout, PyTree
from jaxopt_course.engine.tracing.traced import split_aux
from jaxopt_course.fitting.covariance import Fit
from jaxopt_course.fitting.dense import Dense
from jaxopt_course.verdict.minimum.stop import Stationarity


@entry_point
def curve_fit(
    model: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: PyTree,
    *,
    sigma: Any = None,
    absolute_sigma: bool = False,
    nan_policy: str = "raise",
    method: Any = None,
    bounds: Any = None,
    loss: Any = None,
    tol: Any = None,
    max_steps: Any = None,
    has_aux: bool = False,
    history: bool = False,
    callback: Callback | None = None,
    progress: bool = False,
) -> Task:
    """Fit `model(xdata, *params)` to `ydata`, and return a `Result` with the errors.

    Args:
        model: It is called as `model(xdata, **params)` if `p0` is a dict.
        xdata: A list, an array or a pandas column; or a tuple, a dict or a table of those.
        ydata: The measured values.
        p0: The first guess at the parameters.
        sigma: The errors of `ydata`: a number, one for each value, or a covariance matrix.
        absolute_sigma: Whether `sigma` is the true size of the errors. If not, it only weighs
            the points, and the size is taken from the scatter about the fit.
        nan_policy: "raise", or "omit" to leave out the points that hold a NaN.
        method: As for `least_squares`.
        bounds: A `Bounds`, `(lower, upper)`, or for a dict `p0` a dict of (low, high) pairs.
        loss: A robust loss, as for `least_squares`. It applies to the residuals over `sigma`.
        tol: A bound on the largest component of the gradient. Left out, the solve runs to
            what the dtype allows.
        max_steps: The most accepted steps.
        has_aux: Whether `model` returns `(values, aux)`.
        history: Whether to record every accepted step.
        callback: A function that receives each step, and returns True to stop the solve.
        progress: Whether to show a progress bar.

    Example:
        >>> import jaxopt_course as jc
        >>> fit = jc.curve_fit(lambda x, slope: slope * x, [1, 2, 3], [2.1, 3.9, 6.0], [1])
        >>> round(float(fit.x[0]), 3), round(float(fit.stderr[0]), 3)
        (1.993, 0.026)
    """
    require_function("model", model)
    require_flag("absolute_sigma", absolute_sigma)
    require_flag("has_aux", has_aux)
    method = choose_method(method)
    omits_nan = require_choice("nan_policy", nan_policy, ("raise", "omit")) == "omit"
    data = measurements.read(xdata, ydata, sigma, omits_nan)
    layout, start = Layout.of(p0.to_dict() if hasattr(p0, "to_dict") else p0, "p0")
    names = _names(model, layout)
    fit = bind_residuals(Fit, _misfit, layout, (model, data, has_aux), True, loss, bounds)
    if not Dense.fits(fit):
        raise ValueError(
            f"{fit.rows:,} values and {fit.size:,} parameters are too many for a covariance: the "
            f"limit is {LARGEST_MATRIX:,} entries in the Jacobian. Use least_squares."
        )
    fit = replace(fit, jacobian=Dense(), absolute_sigma=bool(absolute_sigma), names=names)
    options = Options(tol, max_steps, history, callback, progress)
    return task(fit, start, method, Stationarity(method.descends), options)


def model_arguments(params: PyTree) -> tuple[tuple, dict[str, Any]]:
    if isinstance(params, dict):
        return (), params
    is_sequence = isinstance(params, list | tuple) or bool(getattr(params, "shape", ()))
    return (tuple(params) if is_sequence else (params,)), {}


def _misfit(params: PyTree, model: Any, data: measurements.Measurements, has_aux: bool) -> Any:
    positional, named = model_arguments(params)
    predicted, aux = split_aux(model(data.x, *positional, **named), has_aux)
    residuals = data.residuals(predicted)
    return residuals, (aux, data.real_values(residuals))


def _names(model: Any, layout: Layout) -> tuple[str, ...]:
    """A name for each real unknown, from the keys of `p0` or from the model's signature."""
    places = layout.structure.unflatten(
        [np.empty(s, d) for s, d in zip(layout.shapes, layout.dtypes, strict=True)]
    )
    positional, named = model_arguments(places)
    try:
        signature = inspect.signature(model)
    except (TypeError, ValueError):
        signature = inspect.signature(lambda x, *p, **named: None)
    try:
        bound = signature.bind(None, *positional, **named).arguments
    except TypeError as error:
        given = f"the names {list(named)}" if named else f"{len(positional)} parameters"
        raise TypeError(
            f"`p0` gives {given}, which do not fit `model`{signature}: {error}."
        ) from None
    groups = named or dict(list(bound.items())[1:]) or {"p": positional}
    names = []
    for name, group in groups.items():
        for path, leaf in jax.tree.leaves_with_path(group):
            label = f"{name}{jax.tree_util.keystr(path)}"
            entries = [f"{label}{list(i) if i else ''}" for i in np.ndindex(leaf.shape)]
            parts = (".real", ".imag") if leaf.dtype.kind == "c" else ("",)
            names += [entry + part for part in parts for entry in entries]
    if isinstance(places, np.ndarray) and places.dtype.kind == "c":  # Real parts come first.
        names.sort(key=lambda name: name.endswith(".imag"))
    return tuple(names)
