"""`propagate`: the error of a function of the parameters."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_course.api.call import bind
from jaxopt_course.core.result import Result
from jaxopt_course.engine.compiled import compiled
from jaxopt_course.fitting.residuals import SumOfSquares
from jaxopt_course.linalg.products import diagonal, finite_part, times
from jaxopt_course.statistics.errors import standard_error
from jaxopt_course.tracing.flatten import Layout, PyTree


def propagate(fun: Callable[..., Any], fit: Result, args: Any = ()) -> tuple[PyTree, PyTree]:
    """The value of `fun(fit.x, *args)`, and its standard error √(∇fᵀC∇f) to first order.

    Args:
        fun: It returns a number, an array or a pytree. Each entry gets its own error.
        fit: A result of `curve_fit`, or of a solve with `errors=True`.
        args: Further arguments for `fun`. Anything but a tuple is one argument.

    Example:
        >>> import jaxopt_course as jc
        >>> fit = jc.curve_fit(lambda x, slope: slope * x, [1, 2, 3], [2.1, 3.9, 6.0], [1])
        >>> [round(float(v), 2) for v in jc.propagate(lambda p: 10 * p[0], fit)]
        [19.93, 0.26]
    """
    if not isinstance(fit, Result) or fit.covariance is None or fit._spread is None:
        raise ValueError("`fit` must be a result of curve_fit, or of a solve with errors=True.")
    if np.ndim(fit.status):
        raise ValueError(
            "`fit` is a batch. Write jax.vmap(lambda fit: jc.propagate(fun, fit))(batch)."
        )
    layout, leaves = Layout.of(fit.x, "fit.x")
    function = bind(SumOfSquares, fun, "fun", layout, args, False)
    run = compiled((propagate, function.traced), partial(_propagate, function.with_data([])))
    return run(function.data, leaves, fit.covariance, fit._spread.root)


def _propagate(
    template: SumOfSquares, data: list[Any], leaves: list[Any], covariance: Array, root: Array
) -> tuple[PyTree, PyTree]:
    function, x = template.with_data(data), template.layout.flatten(leaves)
    slopes = function.first_order.transposed_jacobian(function.output, x)[1].T
    plain = jnp.sum(times(slopes, finite_part(covariance)) * slopes, axis=1)
    # Strong correlations cancel the digits of that sum, and far fewer of this one.
    precise = jnp.sum(times(lax.stop_gradient(slopes), root) ** 2, axis=1)
    variance = precise + (plain - lax.stop_gradient(plain))
    own = diagonal(covariance)
    is_lost = jnp.any((slopes != 0) & jnp.isinf(own)[None, :], axis=1)
    variance = jnp.where(jnp.any(jnp.isnan(own)), jnp.nan, jnp.where(is_lost, jnp.inf, variance))
    value = function.report(x)["residuals"]
    return value, Layout.of(value, "fun")[0].unflatten(standard_error(variance))
