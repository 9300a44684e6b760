"""`propagate`: the error of a function of the parameters."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_course.api.sources import AsResiduals, source
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.result import Result
from jaxopt_course.engine.compiled import compiled
from jaxopt_course.linalg.products import diagonal, finite_part, times
from jaxopt_course.statistics.errors import standard_error
from jaxopt_course.tracing.flatten import Layout, PyTree


def propagate(fun: Callable[..., PyTree], fit: Result, args: PyTree = ()) -> tuple[PyTree, PyTree]:
    """The value of `fun(fit.x, *args)`, and its standard error √(∇fᵀC∇f) to first order.

    Args:
        fun: It returns a number, an array or a pytree. Each entry gets its own error.
        fit: A result of `curve_fit`, or of a solve with `errors=True`.
        args: Further arguments for `fun`. Anything but a tuple is one argument.

    Raises:
        TypeError: If `fun` is not a function that JAX can trace.
        ValueError: If `fit` has no errors, or is a batch.

    Examples:
        >>> import jaxopt_course as jc
        >>> fit = jc.curve_fit(lambda x, slope: slope * x, [1, 2, 3], [2.1, 3.9, 6.0], [1])
        >>> [round(float(v), 2) for v in jc.propagate(lambda p: 10 * p[0], fit)]
        [19.93, 0.26]
    """
    if not isinstance(fit, Result) or fit.covariance is None or fit._spread is None:
        raise ValueError(
            "`fit` must be a result of curve_fit, or of a solve with errors=True. One with a "
            "`penalty` or a `projection` has no errors to propagate."
        )
    if np.ndim(fit.status):
        raise ValueError(
            "`fit` is a batch. Write jax.vmap(lambda fit: jc.propagate(fun, fit))(batch)."
        )
    layout, leaves = Layout.of_start(fit.x, "fit.x")
    problem = Problem(source("fun", fun, args, AsResiduals("fun")).traced(layout, leaves))
    run = compiled((propagate, problem.function.traced), _propagate)
    return run(problem, leaves, fit.covariance, fit._spread.root)


def _propagate(
    problem: Problem, leaves: list[Array], covariance: Array, root: Array
) -> tuple[PyTree, PyTree]:
    x = problem.flatten(leaves)
    slopes = problem.first_order.transposed_jacobian(problem.output, x)[1].T
    plain = jnp.sum(times(slopes, finite_part(covariance)) * slopes, axis=1)
    # Strong correlations cancel the digits of that sum, and far fewer of this one.
    precise = jnp.sum(times(lax.stop_gradient(slopes), root) ** 2, axis=1)
    variance = precise + (plain - lax.stop_gradient(plain))
    own = diagonal(covariance)
    is_lost = jnp.any((slopes != 0) & jnp.isinf(own)[None, :], axis=1)
    variance = jnp.where(jnp.any(jnp.isnan(own)), jnp.nan, jnp.where(is_lost, jnp.inf, variance))
    value = problem.report(x).residuals
    return value, Layout.of(value, "fun")[0].unflatten(standard_error(variance))
