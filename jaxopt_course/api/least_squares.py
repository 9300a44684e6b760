"""`least_squares`: a local minimum of a sum of squares."""

from collections.abc import Callable
from typing import Any

from jaxopt_course.api.call import bind, choose, entry_point, task
from jaxopt_course.core.flatten import PyTree
from jaxopt_course.core.method import Method
from jaxopt_course.core.task import Task
from jaxopt_course.fitting.gauss_newton import GaussNewton
from jaxopt_course.fitting.levenberg_marquardt import LevenbergMarquardt
from jaxopt_course.fitting.residuals import SumOfSquares
from jaxopt_course.optimality.stationarity import Stationarity

METHODS: dict[str, Callable[[], Method]] = {
    "gauss-newton": GaussNewton,
    "levenberg-marquardt": LevenbergMarquardt,
    "lm": LevenbergMarquardt,
}


@entry_point
def least_squares(
    residuals: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    method: Any = None,
    tol: Any = None,
    max_steps: Any = None,
    has_aux: bool = False,
    history: bool = False,
) -> Task:
    """Minimise half the sum of the squares of `residuals(x, *args)`, and return a `Result`.

    Args:
        residuals: It returns an array or a pytree of arrays, real or complex.
        x0: The start: a number, a list of numbers, an array, or a pytree of those.
        args: Further arguments for `residuals`. Anything but a tuple is one argument.
        method: "levenberg-marquardt" (the default), "gauss-newton", or a settings object.
        tol: A bound on the largest component of the gradient Jᵀr. Left out, the solve runs to
            what the dtype allows.
        max_steps: The most accepted steps.
        has_aux: Whether `residuals` returns `(residuals, aux)`.
        history: Whether to record every accepted step.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxopt_course as jc
        >>> result = jc.least_squares(lambda x: x - jnp.array([1.0, 2.0, 6.0]), 0.0)
        >>> round(float(result.x), 5), round(float(result.fun), 4)
        (3.0, 7.0)
    """
    method = choose("lm" if method is None else method, METHODS, "least_squares")
    objective, start = bind(SumOfSquares, residuals, "residuals", x0, args, has_aux)
    return task(objective, start, method, Stationarity(method.descends), tol, max_steps, history)
