"""`minimize_scalar`: a local minimum of a function of one variable."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from jaxopt_course.api.bounds import flatten, from_pairs
from jaxopt_course.api.call import Options, bind, choose, entry_point, scalar_start, task
from jaxopt_course.core.bounds import Box
from jaxopt_course.core.method import Method
from jaxopt_course.core.problem import Problem
from jaxopt_course.engine.monitor import Callback
from jaxopt_course.engine.task import Task
from jaxopt_course.unconstrained.newton import Newton
from jaxopt_course.univariate.bracket import GOLDEN_SHARE
from jaxopt_course.univariate.brent import Brent
from jaxopt_course.univariate.cubic import Cubic
from jaxopt_course.univariate.golden import GoldenSection
from jaxopt_course.univariate.gradient_descent import GradientDescent
from jaxopt_course.univariate.parabolic import Parabolic
from jaxopt_course.univariate.secant import Secant
from jaxopt_course.univariate.trisection import Trisection
from jaxopt_course.verdict.minimum.stop import Stationarity

METHODS: dict[str, Callable[[], Method]] = {
    "gradient-descent": GradientDescent,
    "newton": Newton,
    "secant": Secant,
    "parabolic": Parabolic,
    "cubic": Cubic,
    "trisection": Trisection,
    "golden": GoldenSection,
    "brent": Brent,
}


@entry_point
def minimize_scalar(
    fun: Callable[..., Any],
    x0: Any = None,
    args: Any = (),
    *,
    method: Any = None,
    bounds: Any = None,
    tol: Any = None,
    max_steps: Any = None,
    has_aux: bool = False,
    history: bool = False,
    callback: Callback | None = None,
    progress: bool = False,
) -> Task:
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
        has_aux: Whether `fun` returns `(cost, aux)`.
        history: Whether to record every accepted step.
        callback: A function that receives each step, and returns True to stop the solve.
        progress: Whether to show a progress bar.

    Example:
        >>> import jaxopt_course as jc
        >>> float(jc.minimize_scalar(lambda x: (x - 2) ** 2, bounds=(-7, 1)).x)
        1.0
    """
    method = choose("brent" if method is None else method, METHODS, "minimize_scalar", "minimize")
    bounds = from_pairs(bounds)
    layout, start = scalar_start(x0, bounds)
    if layout.size != 1:
        raise ValueError(
            f"minimize_scalar takes one real unknown, but there are {layout.size}. Pass an "
            "interval as bounds=(low, high), or use `minimize` for several unknowns."
        )
    box = flatten(bounds, layout)
    if x0 is None and box is not None:
        start = [_golden_point(box).reshape(())]
    problem = bind(Problem, fun, "fun", layout, args, has_aux).with_bounds(box)
    options = Options(tol, max_steps, history, callback, progress)
    return task(problem, start, method, Stationarity(method.descends), options)


def _golden_point(box: Box) -> Any:
    """With a side open it is zero if that is inside, and otherwise a little in from the bound."""
    lower, upper = map(jnp.asarray, box)
    beside = jnp.where(lower >= 0, 2 * lower + 1, jnp.where(upper <= 0, 2 * upper - 1, 0))
    inside = (1 - GOLDEN_SHARE) * lower + GOLDEN_SHARE * upper
    return jnp.where(jnp.isfinite(inside), inside, beside)
