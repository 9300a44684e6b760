"""`curve_fit`: a model's parameters, with their errors."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_course.api import measurements
from jaxopt_course.api.bounds import flatten, from_sides
from jaxopt_course.api.call import Options, entry_point, require_flag, require_function, task
from jaxopt_course.api.fixed import with_fixed
from jaxopt_course.api.least_squares import bind_residuals, choose_method
from jaxopt_course.api.no_start import search
from jaxopt_course.core.settings import require_choice
from jaxopt_course.engine.monitor import Callback
from jaxopt_course.engine.task import Task
from jaxopt_course.fitting.counts import weigh_counts
from jaxopt_course.fitting.curve import Extras, Fit
from jaxopt_course.fitting.dense import Dense
from jaxopt_course.fitting.start.linearity import linear_parameters
from jaxopt_course.statistics.errors import OfKnownNoise, OfLikelihood, OfScatter
from jaxopt_course.tracing.flatten import Layout, PyTree
from jaxopt_course.tracing.traced import split_aux
from jaxopt_course.verdict.minimum.stop import Stationarity


@entry_point
def curve_fit(
    model: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: PyTree = None,
    *,
    sigma: Any = None,
    absolute_sigma: bool = False,
    nan_policy: str = "raise",
    method: Any = None,
    bounds: Any = None,
    loss: Any = None,
    fixed: Any = None,
    noise: str = "gaussian",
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
        ydata: The measured values, or one number for them all.
        p0: The first guess at the parameters. Left out, it is searched for, with one number for
            each of the model's positional parameters.
        sigma: The errors of `ydata`: a number, one for each value, or a covariance matrix.
        absolute_sigma: Whether `sigma` is the true size of the errors. If not, it only weighs
            the points, and the size is taken from the scatter about the fit.
        nan_policy: "raise", or "omit" to leave out the points that hold a NaN.
        method: As for `least_squares`.
        bounds: A `Bounds`, `(lower, upper)`, or for a dict `p0` a dict of (low, high) pairs.
        loss: A robust loss, as for `least_squares`. It applies to the residuals over `sigma`.
        fixed: The parameters to hold at `p0`: their names, or booleans shaped like `p0`.
        noise: "gaussian", or "poisson" if `ydata` are counts. `fun` is then half the deviance.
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
    has_counts = require_choice("noise", noise, ("gaussian", "poisson")) == "poisson"
    if has_counts and (sigma is not None or loss is not None):
        raise ValueError(
            "With noise='poisson' the counts set their errors. Omit `sigma` and `loss`."
        )
    needs_search = p0 is None
    if needs_search:
        p0 = [1.0] * _count_parameters(model, fixed)
    layout, start = Layout.of(p0.to_dict() if hasattr(p0, "to_dict") else p0, "p0")
    names = _names(model, layout)

    def shape_of(x: PyTree) -> tuple[int, ...]:
        def values(params: PyTree) -> jax.Array:
            return jnp.asarray(predict(params, model, x, has_aux)[0])

        return jax.eval_shape(values, layout.placeholder).shape

    data = measurements.read(xdata, ydata, sigma, omits_nan, shape_of)
    if has_counts:
        measurements.require_counts(data)
    box = with_fixed(flatten(from_sides(bounds), layout), fixed, layout, start, names)

    def bind(data: measurements.Measurements, function: Any = _misfit) -> Fit:
        fit = bind_residuals(Fit, function, layout, (model, data, has_aux), True, loss)
        return replace(fit.with_bounds(box), jacobian=Dense(), names=names)

    fit = bind(data, _deviance if has_counts else _misfit)
    errors = OfLikelihood() if has_counts else OfKnownNoise() if absolute_sigma else OfScatter()
    errors.check(fit)
    if needs_search:
        linear = linear_parameters(lambda *p: predict(p, model, data.x, has_aux)[0], layout)
        found, alternative = search(fit, bind, data, linear, has_counts, bool(absolute_sigma))
        start, fit = [found], fit.with_alternative(alternative)
    else:
        fit = replace(fit, could_search=fixed is None and _positional(model) == layout.size)
    options = Options(tol, max_steps, history, callback, progress)
    return task(fit, start, method, Stationarity(method.descends), options, errors)


def predict(params: PyTree, model: Any, x: PyTree, has_aux: bool) -> tuple[Any, PyTree]:
    """The model's values, and its auxiliary output."""
    positional, named = _model_arguments(params)
    return split_aux(model(x, *positional, **named), has_aux)


def _model_arguments(params: PyTree) -> tuple[tuple, dict[str, Any]]:
    if isinstance(params, dict):
        return (), params
    is_sequence = isinstance(params, list | tuple) or bool(getattr(params, "shape", ()))
    return (tuple(params) if is_sequence else (params,)), {}


def _misfit(params: PyTree, model: Any, data: measurements.Measurements, has_aux: bool) -> Any:
    predicted, aux = predict(params, model, data.x, has_aux)
    residuals = data.residuals(predicted)
    return residuals, Extras(aux, data.real_values(residuals), residuals)


def _deviance(params: PyTree, model: Any, data: measurements.Measurements, has_aux: bool) -> Any:
    predicted, aux = predict(params, model, data.x, has_aux)
    is_present = True if data.is_present is None else data.is_present
    with jax.numpy_dtype_promotion("standard"):
        weighed, roots = weigh_counts(1.0 * data.like_data(predicted), data.y, is_present)
    return weighed, Extras(aux, data.real_values(roots), roots)


def _signature(model: Any) -> inspect.Signature:
    try:
        return inspect.signature(model)
    except (TypeError, ValueError):
        return inspect.signature(lambda x, *p, **named: None)


def _positional(model: Any) -> int:
    """How many positional parameters follow x, or zero if that is open."""
    parameters = _signature(model).parameters.values()
    if any(p.kind == p.VAR_POSITIONAL for p in parameters):
        return 0
    return sum(p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD) for p in parameters) - 1


def _count_parameters(model: Any, fixed: Any) -> int:
    if fixed is not None:
        raise ValueError(
            "`fixed` holds parameters at `p0`, which is missing. To search for the others, give "
            "those parameters equal `bounds`."
        )
    if (count := _positional(model)) < 1:
        raise TypeError(
            f"The number of parameters cannot be read from `model`{_signature(model)}. Pass `p0`, "
            "or name each one, as in model(x, a, b)."
        )
    return count


def _names(model: Any, layout: Layout) -> tuple[str, ...]:
    """A name for each real unknown, from the keys of `p0` or from the model's signature."""
    places = layout.structure.unflatten(
        [np.empty(s, d) for s, d in zip(layout.shapes, layout.dtypes, strict=True)]
    )
    (positional, named), signature = _model_arguments(places), _signature(model)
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
