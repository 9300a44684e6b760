"""`least_squares`: a local minimum of a sum of squares."""

from collections.abc import Callable
from typing import Any, SupportsFloat, SupportsIndex

from jax import Array

from jaxopt_course.api.bounds import from_sides
from jaxopt_course.api.call import entry_point, run
from jaxopt_course.api.local import SHARED_METHODS, local_task
from jaxopt_course.api.options import Options
from jaxopt_course.api.recipes import Kind, Methods, read_method
from jaxopt_course.api.sources import AsResiduals, Source, as_it_is, source
from jaxopt_course.api.unknowns import Unknowns, read_unknowns
from jaxopt_course.core.method import Method
from jaxopt_course.core.result import Result
from jaxopt_course.core.settings import require_choice
from jaxopt_course.engine.monitor import Callback
from jaxopt_course.engine.plan import Estimator
from jaxopt_course.engine.task import Task
from jaxopt_course.fitting import losses
from jaxopt_course.fitting.gauss_newton import GaussNewton
from jaxopt_course.fitting.levenberg_marquardt import LevenbergMarquardt
from jaxopt_course.statistics.errors import OfScatter
from jaxopt_course.tracing.flatten import PyTree
from jaxopt_course.tracing.output import Output

LOSSES: dict[str, Callable[[], losses.Loss | None]] = {
    "linear": lambda: None,
    "huber": losses.Huber,
    "soft-l1": losses.SoftL1,
    "cauchy": losses.Cauchy,
    "tukey": losses.Tukey,
    "truncated": losses.Truncated,
}
METHODS: Methods = {
    "gauss-newton": GaussNewton,
    "levenberg-marquardt": LevenbergMarquardt,
    "lm": LevenbergMarquardt,
}


def _prepare(options: Options, residuals: Any, x0: PyTree, args: PyTree) -> Task:
    plain = source("residuals", residuals, args, AsResiduals("residuals"), options.has_aux)
    unknowns = read_unknowns(x0, from_sides(options.bounds), options.fixed)
    return task_for_fit(options, plain, unknowns, OfScatter() if options.errors else None)


def task_for_fit(
    options: Options, residuals: Source, unknowns: Unknowns, errors: Estimator | None
) -> Task:
    method = read_method(options.method, {**METHODS, **SHARED_METHODS}, "least_squares")
    return local_task(
        Kind.FIT, with_loss(residuals, options.loss), unknowns, method, options, errors
    )


def with_loss(residuals: Source, loss: Any) -> Source:
    if isinstance(loss, type) and issubclass(loss, losses.Loss):
        raise TypeError(f"`loss` must be an instance: write {loss.__name__}(scale).")
    if callable(loss):
        loss = losses.Loss(loss)
    elif not (loss is None or isinstance(loss, losses.Loss)):
        loss = LOSSES[require_choice("loss", loss, LOSSES)]()
    if loss is None:
        return residuals

    def weighed(x: PyTree, scale: Array, *arguments: Any) -> Output:
        output = residuals.adapt(residuals.function(x, *arguments))
        return losses.weigh(output, loss.rho, scale, loss.block)

    return Source(weighed, as_it_is, residuals.args, (1.0 * loss.scale, *residuals.data))


@entry_point(_prepare)
def least_squares(
    residuals: Callable[..., PyTree],
    x0: PyTree,
    args: PyTree = (),
    *,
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
    errors: bool = False,
    tol: SupportsFloat | None = None,
    max_steps: SupportsIndex | None = None,
    max_seconds: SupportsFloat | None = None,
    rescue: bool = True,
    has_aux: bool = False,
    history: bool = False,
    callback: Callback | None = None,
    progress: bool = False,
) -> Result:
    """Minimise half the sum of the squares of `residuals(x, *args)`, and return a `Result`.

    Args:
        residuals: It returns an array or a pytree of arrays, real or complex.
        x0: The start: a number, a list of numbers, an array, or a pytree of those.
        args: Further arguments for `residuals`. Anything but a tuple is one argument.
        method: "levenberg-marquardt", "gauss-newton", or a settings object. The default is the
            first for a dense Jacobian, a blend for a sparse one, and otherwise the second. With
            constraints it is "interior-point", and with a penalty "proximal-gradient".
        bounds: `(lower, upper)` or a `Bounds`. `residuals` is never evaluated outside them.
        eq: A function like `residuals`, whose values are to be zero.
        ineq: One whose values are to be at least zero.
        constraints: More of them, as SciPy writes them.
        loss: "huber", "soft_l1", "cauchy", "tukey" or "truncated"; one of those with a scale,
            such as `Huber(0.1)`; or a function of the squared residuals.
        sparsity: The Jacobian's pattern as a sparse or dense matrix, "auto" to detect it,
            "dense", or "matrix-free", which is the default for one too large to be dense.
        penalty: A term to add, such as `L1(weight)`, which is handled by its proximal map.
        projection: A function from x to the nearest point of a convex set, to keep x in.
        fixed: The unknowns to hold at their start: names for a dict, or booleans shaped like x.
        errors: Whether to fill in `covariance` and `stderr`, with the scale from the scatter.
        tol: A bound on the largest component of the gradient Jᵀr. Left out, the solve runs to
            what the dtype allows.
        max_steps: The most accepted steps.
        max_seconds: The time after which to stop with the best point so far, compiling aside.
        rescue: Whether to examine a point that the quick test declines. Without that stage a
            transformed call compiles much sooner, and such a point is `STALLED`.
        has_aux: Whether `residuals` returns `(residuals, aux)`.
        history: Whether to record every accepted step.
        callback: A function that receives each step, and returns True to stop the solve.
        progress: Whether to show a progress bar.

    Raises:
        TypeError: If an argument has the wrong type, or JAX cannot trace a function.
        ValueError: If an argument has a wrong shape or value, options cannot be combined, or the
            problem is too large. Numerical trouble raises nothing: see the result's `status`.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxopt_course as jc
        >>> result = jc.least_squares(lambda x: x - jnp.array([1.0, 2.0, 6.0]), 0.0)
        >>> round(float(result.x), 5), round(float(result.fun), 4)
        (3.0, 7.0)
    """
    return run(_prepare, locals())
