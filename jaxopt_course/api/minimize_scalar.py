"""`minimize_scalar`: a local minimum of a function of one variable."""

from collections.abc import Callable
from typing import Any, SupportsFloat, SupportsIndex

import jax.numpy as jnp

from jaxopt_course.api.bounds import from_pairs
from jaxopt_course.api.call import entry_point, run, task
from jaxopt_course.api.options import Options
from jaxopt_course.api.recipes import Kind, Methods, read_method, recipe_for
from jaxopt_course.api.sources import as_cost, source
from jaxopt_course.api.unknowns import read_unknowns, start_or_zero
from jaxopt_course.core.bounds import Box
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.result import Result
from jaxopt_course.engine.monitor import Callback
from jaxopt_course.engine.task import Task
from jaxopt_course.tracing.flatten import Layout, PyTree
from jaxopt_course.unconstrained.newton import Newton
from jaxopt_course.univariate.bracket import GOLDEN_SHARE
from jaxopt_course.univariate.brent import Brent
from jaxopt_course.univariate.cubic import Cubic
from jaxopt_course.univariate.golden import GoldenSection
from jaxopt_course.univariate.gradient_descent import GradientDescent
from jaxopt_course.univariate.parabolic import Parabolic
from jaxopt_course.univariate.secant import Secant
from jaxopt_course.univariate.trisection import Trisection

METHODS: Methods = {
    "gradient-descent": GradientDescent,
    "newton": Newton,
    "secant": Secant,
    "parabolic": Parabolic,
    "cubic": Cubic,
    "trisection": Trisection,
    "golden": GoldenSection,
    "brent": Brent,
}


def _prepare(options: Options, fun: Any, x0: PyTree, args: PyTree) -> Task:
    method = read_method(options.method, METHODS, "minimize_scalar", "minimize")
    bounds = from_pairs(options.bounds)
    x = start_or_zero(x0, bounds)
    if (size := Layout.of(x, "x0")[0].size) != 1:
        raise ValueError(
            f"minimize_scalar takes one real unknown, but there are {size}. Pass an "
            "interval as bounds=(low, high), or use `minimize` for several unknowns."
        )
    layout, start, box, _ = read_unknowns(x, bounds)
    if x0 is None and box is not None:
        start = [_golden_point(box).reshape(())]
    cost = source("fun", fun, args, as_cost, options.has_aux).traced(layout, start, box)
    return task(Problem(cost, box), start, recipe_for(Kind.SCALAR, method), options)


@entry_point(_prepare)
def minimize_scalar(
    fun: Callable[..., PyTree],
    x0: PyTree = None,
    args: PyTree = (),
    *,
    method: Any = None,
    bounds: PyTree = None,
    tol: SupportsFloat | None = None,
    max_steps: SupportsIndex | None = None,
    max_seconds: SupportsFloat | None = None,
    has_aux: bool = False,
    history: bool = False,
    callback: Callback | None = None,
    progress: bool = False,
) -> Result:
    """Find a local minimum of `fun(x, *args)` over one real x, and return a `Result`.

    Args:
        fun: The cost, written with `jax.numpy`. It returns one real number.
        x0: The start. The default is inside the bounds, or else zero.
        args: Further arguments for `fun`. Anything but a tuple is one argument.
        method: A name or a settings object. The default is "brent".
        bounds: `(low, high)` or a `Bounds`. The cost is never evaluated outside them, and the
            answer may be one of them.
        tol: A bound on the slope, or on the width of the bracket for the methods that use no
            derivative. Left out, the solve runs to what the dtype allows.
        max_steps: The most accepted steps.
        max_seconds: The time after which to stop with the best point so far, compiling aside.
        has_aux: Whether `fun` returns `(cost, aux)`.
        history: Whether to record every accepted step.
        callback: A function that receives each step, and returns True to stop the solve.
        progress: Whether to show a progress bar.

    Raises:
        TypeError: If an argument has the wrong type, or JAX cannot trace a function.
        ValueError: If an argument has a wrong shape or value, options cannot be combined, or the
            problem is too large. Numerical trouble raises nothing: see the result's `status`.

    Examples:
        >>> import jaxopt_course as jc
        >>> float(jc.minimize_scalar(lambda x: (x - 2) ** 2, bounds=(-7, 1)).x)
        1.0
    """
    return run(_prepare, locals())


def _golden_point(box: Box) -> Any:
    """With a side open it is zero if that is inside, and otherwise a little in from the bound."""
    lower, upper = map(jnp.asarray, box)
    beside = jnp.where(lower >= 0, 2 * lower + 1, jnp.where(upper <= 0, 2 * upper - 1, 0))
    inside = (1 - GOLDEN_SHARE) * lower + GOLDEN_SHARE * upper
    return jnp.where(jnp.isfinite(inside), inside, beside)
