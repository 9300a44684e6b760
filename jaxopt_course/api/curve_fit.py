"""`curve_fit`: a model's parameters, with their errors."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, SupportsFloat, SupportsIndex, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_course.api import measurements
from jaxopt_course.api.baseline import baseline
from jaxopt_course.api.bounds import flatten, from_sides
from jaxopt_course.api.call import entry_point, run
from jaxopt_course.api.errors_in_x import (
    orthogonal_misfit,
    require_independent_errors,
    require_pointwise,
)
from jaxopt_course.api.least_squares import task_for_fit, with_loss
from jaxopt_course.api.measurements import Measurements
from jaxopt_course.api.no_start import search
from jaxopt_course.api.options import Options, require_flag, require_function
from jaxopt_course.api.sources import Source, as_it_is, rehearsing_at, split_aux
from jaxopt_course.api.unknowns import Unknowns, with_fixed
from jaxopt_course.core.method import Method
from jaxopt_course.core.result import Result
from jaxopt_course.core.settings import require_choice
from jaxopt_course.differences.black_box import BlackBox
from jaxopt_course.differences.function import Differenced
from jaxopt_course.engine.monitor import Callback
from jaxopt_course.engine.task import Labels, Task
from jaxopt_course.fitting.counts import weigh_counts
from jaxopt_course.fitting.residuals import SumOfSquares
from jaxopt_course.fitting.start.linearity import linear_parameters
from jaxopt_course.statistics.errors import OfKnownNoise, OfLikelihood, OfScatter
from jaxopt_course.tracing.flatten import Layout, PyTree, as_vector
from jaxopt_course.tracing.output import Output


def _prepare(
    options: Options,
    model: Any,
    xdata: PyTree,
    ydata: PyTree,
    p0: PyTree,
    sigma: PyTree,
    sigma_x: PyTree,
    absolute_sigma: bool,
    nan_policy: str,
    noise: str,
) -> Task:
    require_function("model", model)
    require_flag("absolute_sigma", absolute_sigma)
    omits_nan = require_choice("nan_policy", nan_policy, ("raise", "omit")) == "omit"
    has_counts = require_choice("noise", noise, ("gaussian", "poisson")) == "poisson"
    if has_counts and (sigma is not None or options.loss is not None):
        raise ValueError(
            "With noise='poisson' the counts set their errors. Omit `sigma` and `loss`."
        )
    needs_search = p0 is None
    if needs_search:
        p0 = [1.0] * _count_parameters(model, options)
    layout, start = Layout.of_start(p0.to_dict() if hasattr(p0, "to_dict") else p0, "p0")
    names, curve = _names(model, layout), Curve(model, options.has_aux)
    unknowns = Unknowns(layout, start, flatten(from_sides(options.bounds), layout))
    unknowns = with_fixed(unknowns, options.fixed, names)

    def shape_of(x: PyTree) -> tuple[int, ...]:
        def values(p: PyTree) -> jax.Array:
            return jnp.asarray(curve(layout.whole(p), x)[0])

        with rehearsing_at(unknowns, curve, (x,)):
            return jax.eval_shape(values, layout.placeholder).shape

    data = measurements.read(xdata, ydata, sigma, sigma_x, omits_nan, shape_of)
    if has_counts:
        measurements.require_counts(data)
    if isinstance(model, BlackBox) and not options.has_aux:
        curve = Curve(model.returning(data.y), False)
    misfit = curve.deviance if has_counts else curve.misfit
    if data.sigma_x:
        require_independent_errors(data, has_counts)
        misfit = curve.distances
    residuals = Source(misfit, as_it_is, data=(data,))
    errors = OfLikelihood() if has_counts else OfKnownNoise() if absolute_sigma else OfScatter()
    fit = task_for_fit(options, residuals, unknowns, errors)
    if data.sigma_x and "is pointwise" not in (checks := fit.problem.function.traced.checks):
        require_pointwise(curve, unknowns, data)
        checks.add("is pointwise")
    constant = baseline(data, has_counts, bool(absolute_sigma))
    if not needs_search:
        could_search = _obstacle_to_search(options) is None and _positional(model) == layout.size
        return fit._replace(labels=Labels(constant, names, could_search))

    fit = fit._replace(problem=fit.problem.with_own_record(start))

    def squares_for(data: Measurements) -> SumOfSquares:
        misfit = with_loss(Source(curve.misfit, as_it_is, data=(data,)), options.loss)
        function = misfit.traced(layout, start, unknowns.box)
        if isinstance(function, Differenced):  # The search's calls count as the fit's.
            function = replace(function, setting=cast(Differenced, fit.problem.function).setting)
        return SumOfSquares(function, unknowns.box)

    linear = linear_parameters(lambda *p: curve(p, data.x)[0], layout)
    cost = SumOfSquares(fit.problem.function, unknowns.box)
    found, other = search(cost, squares_for, data, linear, has_counts, bool(absolute_sigma))
    return fit._replace(start=[found], labels=Labels(constant, names, alternative=other))


@entry_point(_prepare)
def curve_fit(
    model: Callable[..., PyTree],
    xdata: PyTree,
    ydata: PyTree,
    p0: PyTree = None,
    *,
    sigma: PyTree = None,
    sigma_x: PyTree = None,
    absolute_sigma: bool = False,
    nan_policy: str = "raise",
    method: Method | str | None = None,
    bounds: PyTree = None,
    eq: Callable[..., PyTree] | None = None,
    ineq: Callable[..., PyTree] | None = None,
    constraints: Any = (),
    loss: Any = None,
    sparsity: Any = None,
    penalty: Any = None,
    projection: Callable[[PyTree], PyTree] | None = None,
    fixed: PyTree = None,
    noise: str = "gaussian",
    tol: SupportsFloat | None = None,
    max_steps: SupportsIndex | None = None,
    max_seconds: SupportsFloat | None = None,
    rescue: bool = True,
    has_aux: bool = False,
    history: bool = False,
    callback: Callback | None = None,
    progress: bool = False,
) -> Result:
    """Fit `model(xdata, *params)` to `ydata`, and return a `Result` with the errors.

    Args:
        model: It is called as `model(xdata, **params)` if `p0` is a dict.
        xdata: A list, an array or a pandas column; or a tuple, a dict or a table of those.
        ydata: The measured values, or one number for them all.
        p0: The first guess at the parameters. Left out, it is searched for, with one number for
            each of the model's positional parameters.
        sigma: The errors of `ydata`: a number, one for each value, or a covariance matrix.
        sigma_x: The errors of `xdata`: a number, or one for each value. The fit then minimises
            the distances from the data to the curve, in units of both errors.
        absolute_sigma: Whether those are the true sizes of the errors. If not, they only weigh
            the points, and the size is taken from the scatter about the fit.
        nan_policy: "raise", or "omit" to leave out the points that hold a NaN.
        method: As for `least_squares`.
        bounds: A `Bounds`, `(lower, upper)`, or for a dict `p0` a dict of (low, high) pairs.
        eq: A function of the parameters, shaped like `p0`, whose values are to be zero.
        ineq: One whose values are to be at least zero.
        constraints: More of them, as SciPy writes them.
        loss: A robust loss, as for `least_squares`. It applies to the residuals over `sigma`.
        sparsity: As for `least_squares`. The covariance is dense all the same.
        penalty: A term to add, such as `L1(weight)`. The result then has no errors.
        projection: A function from the parameters to the nearest point of a convex set. The
            result then has no errors.
        fixed: The parameters to hold at `p0`: their names, or booleans shaped like `p0`.
        noise: "gaussian", or "poisson" if `ydata` are counts. `fun` is then half the deviance.
        tol: A bound on the largest component of the gradient. Left out, the solve runs to
            what the dtype allows.
        max_steps: The most accepted steps.
        max_seconds: The time after which to stop with the best point so far, compiling aside.
        rescue: Whether to examine a point that the quick test declines. Without that stage a
            transformed call compiles much sooner, and such a point is `STALLED`.
        has_aux: Whether `model` returns `(values, aux)`.
        history: Whether to record every accepted step.
        callback: A function that receives each step, and returns True to stop the solve.
        progress: Whether to show a progress bar.

    Raises:
        TypeError: If an argument has the wrong type, or JAX cannot trace a function.
        ValueError: If an argument has a wrong shape or value, options cannot be combined, or the
            problem is too large. Numerical trouble raises nothing: see the result's `status`.

    Examples:
        >>> import jaxopt_course as jc
        >>> fit = jc.curve_fit(lambda x, slope: slope * x, [1, 2, 3], [2.1, 3.9, 6.0], [1])
        >>> round(float(fit.x[0]), 3), round(float(fit.stderr[0]), 3)
        (1.993, 0.026)
    """
    return run(_prepare, locals())


@dataclass(frozen=True)
class Curve:
    """The user's model, and its three kinds of residuals."""

    model: Callable[..., PyTree]
    has_aux: bool

    def __call__(self, params: PyTree, x: PyTree) -> tuple[Any, PyTree]:
        """The model's values, and its auxiliary output."""
        positional, named = _model_arguments(params)
        return split_aux(self.model(x, *positional, **named), self.has_aux)

    def misfit(self, params: PyTree, data: Measurements) -> Output:
        predicted, aux = self(params, data.x)
        vector, residuals = as_vector(data.residuals(predicted), "model")
        return Output(vector, count=data.real_values(residuals), residuals=residuals, aux=aux)

    def distances(self, params: PyTree, data: Measurements) -> Output:
        return orthogonal_misfit(self, params, data)

    def deviance(self, params: PyTree, data: Measurements) -> Output:
        predicted, aux = self(params, data.x)
        is_present = True if data.is_present is None else data.is_present
        with jax.numpy_dtype_promotion("standard"):
            output = weigh_counts(1.0 * data.like_data(predicted), data.y, is_present)
        return replace(output, count=data.real_values(output.vector), aux=aux)


def _model_arguments(params: PyTree) -> tuple[tuple, dict[str, Any]]:
    if isinstance(params, dict):
        return (), params
    is_sequence = isinstance(params, list | tuple) or bool(getattr(params, "shape", ()))
    return (tuple(params) if is_sequence else (params,)), {}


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


def _obstacle_to_search(options: Options) -> str | None:
    if options.fixed is not None:
        return (
            "`fixed` holds parameters at `p0`, which is missing. To search for the others, give "
            "those parameters equal `bounds`."
        )
    if options.has_constraints or options.has_term:
        return (
            "The search for a start heeds only `bounds`, so with constraints, a `penalty` or a "
            "`projection` it could end far from the best fit. Pass `p0`: a fit without them may do."
        )
    return None


def _count_parameters(model: Any, options: Options) -> int:
    if obstacle := _obstacle_to_search(options):
        raise ValueError(obstacle)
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
