"""`classify` and `check_convexity`: questions about a cost, with nothing to solve."""

from collections.abc import Callable
from typing import Any, SupportsFloat

from jaxopt_course.analysis.convexity import Convexity, search
from jaxopt_course.analysis.stationary_points import Classification, classify_point
from jaxopt_course.api.bounds import finite_box
from jaxopt_course.api.options import random_key
from jaxopt_course.api.sources import as_cost, source
from jaxopt_course.core.limits import LARGEST_MATRIX
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.settings import require_between
from jaxopt_course.engine.compiled import compiled
from jaxopt_course.tracing.flatten import Layout, PyTree


def classify(
    fun: Callable[..., PyTree], x: PyTree, args: PyTree = (), *, tol: SupportsFloat | None = None
) -> Classification:
    """Say whether x is a minimum, a maximum or a saddle of `fun(x, *args)`.

    Args:
        fun: The cost, written with `jax.numpy`.
        x: The point, in any form that `minimize` takes as a start.
        args: Further arguments for `fun`. Anything but a tuple is one argument.
        tol: x is stationary if no component of the gradient is larger. Left out, Newton's step
            must be slight, or promise no more than rounding.

    Raises:
        TypeError: If an argument has the wrong type, or JAX cannot trace `fun`.
        ValueError: If an argument has a wrong shape or value.

    Examples:
        >>> import jaxopt_course as jc
        >>> found = jc.classify(lambda x: x[0] ** 2 - x[1] ** 2, [0, 0])
        >>> bool(found.kind == jc.PointKind.SADDLE), found.eigenvalues.tolist()
        (True, [-2.0, 2.0])
    """
    layout, leaves = Layout.of_start(x, "x")
    if layout.size**2 > LARGEST_MATRIX:
        raise ValueError(
            f"`x` has {layout.size:,} unknowns. classify forms the Hessian, and its limit is "
            f"{int(LARGEST_MATRIX**0.5):,}."
        )
    if tol is not None:
        require_between("tol", tol, 0)
    problem = Problem(source("fun", fun, args, as_cost).traced(layout, leaves))
    return compiled((classify, problem.function.traced), classify_point)(
        problem, layout.flatten(leaves), tol
    )


def check_convexity(
    fun: Callable[..., PyTree], bounds: PyTree, args: PyTree = (), *, key: Any = None
) -> Convexity:
    """Sample a box for a counter-example to convexity and to quasi-convexity.

    A counter-example is proof. Finding none is only evidence.

    Args:
        fun: The cost, written with `jax.numpy`.
        bounds: A finite box: a `Bounds`, a (low, high) pair for each unknown, or one pair for
            a scalar x.
        args: Further arguments for `fun`. Anything but a tuple is one argument.
        key: A JAX random key or an integer seed. The default is a fixed one.

    Raises:
        TypeError: If an argument has the wrong type, or JAX cannot trace `fun`.
        ValueError: If an argument has a wrong shape or value.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxopt_course as jc
        >>> found = jc.check_convexity(lambda x: jnp.sqrt(jnp.abs(x)), (-1, 1))
        >>> bool(found.convex), bool(found.quasiconvex)
        (False, True)
    """
    layout, box = finite_box(bounds, "check_convexity")
    problem = Problem(source("fun", fun, args, as_cost).traced(layout, box=box), box)
    return compiled((search, problem.function.traced), search)(problem, random_key(key))
