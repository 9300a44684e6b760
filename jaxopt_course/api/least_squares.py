"""`least_squares`: a local minimum of a sum of squares."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

from jaxopt_course.api.bounds import flatten, from_sides
from jaxopt_course.api.call import (
    Options,
    as_args,
    bind,
    choose,
    entry_point,
    require_flag,
    require_function,
    task,
)
from jaxopt_course.api.fixed import with_fixed
from jaxopt_course.api.patterns import Derivative
from jaxopt_course.api.sparsity import (
    colouring_for,
    has_extra,
    output_products,
    remembered,
    require_reverse_mode,
)
from jaxopt_course.api.terms import choose_proximal, require_no_errors, with_term
from jaxopt_course.core.method import Method
from jaxopt_course.core.settings import require_choice
from jaxopt_course.engine.monitor import Callback
from jaxopt_course.engine.task import Task
from jaxopt_course.fitting import losses
from jaxopt_course.fitting.dense import Dense
from jaxopt_course.fitting.gauss_newton import GaussNewton
from jaxopt_course.fitting.levenberg_marquardt import LevenbergMarquardt
from jaxopt_course.fitting.residuals import Jacobian, SumOfSquares
from jaxopt_course.fitting.sparse.direct import Direct
from jaxopt_course.fitting.sparse.hybrid import Hybrid
from jaxopt_course.fitting.sparse.matrix_free import MatrixFree
from jaxopt_course.linalg.sparse.colouring import MOST_PASSES
from jaxopt_course.nonsmooth.composite import CompositeSquares
from jaxopt_course.statistics.errors import OfScatter
from jaxopt_course.tracing.flatten import Layout, PyTree
from jaxopt_course.tracing.traced import split_aux
from jaxopt_course.verdict.minimum.large_fits import SettledCost
from jaxopt_course.verdict.minimum.stop import Stationarity
from jaxopt_course.verdict.proximal import ProximalResidual

Kind = TypeVar("Kind", bound=SumOfSquares)

LOSSES: dict[str, Callable[[], losses.Loss | None]] = {
    "linear": lambda: None,
    "huber": losses.Huber,
    "soft-l1": losses.SoftL1,
    "cauchy": losses.Cauchy,
    "tukey": losses.Tukey,
    "truncated": losses.Truncated,
}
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
    bounds: Any = None,
    loss: Any = None,
    sparsity: Any = None,
    penalty: Any = None,
    projection: Callable[[PyTree], PyTree] | None = None,
    fixed: Any = None,
    errors: bool = False,
    tol: Any = None,
    max_steps: Any = None,
    has_aux: bool = False,
    history: bool = False,
    callback: Callback | None = None,
    progress: bool = False,
) -> Task:
    """Minimise half the sum of the squares of `residuals(x, *args)`, and return a `Result`.

    Args:
        residuals: It returns an array or a pytree of arrays, real or complex.
        x0: The start: a number, a list of numbers, an array, or a pytree of those.
        args: Further arguments for `residuals`. Anything but a tuple is one argument.
        method: "levenberg-marquardt", "gauss-newton", or a settings object. The default is the
            first for a dense Jacobian, a blend for a sparse one, and otherwise the second.
        bounds: `(lower, upper)` or a `Bounds`. `residuals` is never evaluated outside them.
        loss: "huber", "soft_l1", "cauchy", "tukey" or "truncated"; one of those with a scale,
            such as `Huber(0.1)`; or a function of the squared residuals.
        sparsity: The Jacobian's pattern as a sparse or dense matrix, "auto" to detect it, or
            "matrix-free". A Jacobian too large to be dense is matrix-free by default.
        penalty: A term to add, such as `L1(weight)`, which is handled by its proximal map.
        projection: A function from x to the nearest point of a convex set, to keep x in.
        fixed: The unknowns to hold at their start: names for a dict, or booleans shaped like x.
        errors: Whether to fill in `covariance` and `stderr`, with the scale from the scatter.
        tol: A bound on the largest component of the gradient Jᵀr. Left out, the solve runs to
            what the dtype allows.
        max_steps: The most accepted steps.
        has_aux: Whether `residuals` returns `(residuals, aux)`.
        history: Whether to record every accepted step.
        callback: A function that receives each step, and returns True to stop the solve.
        progress: Whether to show a progress bar.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxopt_course as jc
        >>> result = jc.least_squares(lambda x: x - jnp.array([1.0, 2.0, 6.0]), 0.0)
        >>> round(float(result.x), 5), round(float(result.fun), 4)
        (3.0, 7.0)
    """
    require_function("residuals", residuals)
    layout, start = Layout.of(x0, "x0")
    box = with_fixed(flatten(from_sides(bounds), layout), fixed, layout, start)
    options = Options(tol, max_steps, history, callback, progress)
    require_flag("errors", errors)
    if penalty is not None or projection is not None:
        if sparsity is not None:
            raise ValueError(
                "With a `penalty` or a `projection` no Jacobian is formed. Omit `sparsity`."
            )
        require_no_errors(errors)
        cost = bind_residuals(CompositeSquares, residuals, layout, as_args(args), has_aux, loss)
        cost = with_term(cost, penalty, projection, box)
        return task(cost, start, choose_proximal(method), ProximalResidual(), options)

    squares = bind_residuals(SumOfSquares, residuals, layout, as_args(args), has_aux, loss)
    squares = squares.with_bounds(box)
    squares = replace(squares, jacobian=choose_jacobian(squares, start, sparsity))
    is_direct = isinstance(squares.jacobian, Direct)
    if method is None and not isinstance(squares.jacobian, Dense):
        method = Hybrid() if is_direct else GaussNewton()
    method = choose_method(method)
    criterion = (SettledCost if is_direct else Stationarity)(method.descends)
    estimator = OfScatter() if errors else None
    return task(squares, start, method, criterion, options, estimator)


def choose_jacobian(squares: SumOfSquares, start: list[Any], sparsity: Any) -> Jacobian:
    if sparsity is None and Dense.fits(squares):
        return Dense()
    require_reverse_mode(squares)
    name = sparsity if sparsity is None else "given"
    if isinstance(sparsity, str):
        name, sparsity = require_choice("sparsity", sparsity, ("auto", "matrix-free")), None
    if name in (None, "matrix-free") or not has_extra():
        return MatrixFree()
    jacobian = Derivative(output_products, squares.rows, "real residual")
    colouring = colouring_for(squares, jacobian, start, sparsity)
    if colouring is None or not colouring.pattern.size:
        return Dense() if Dense.fits(squares) and squares.size <= MOST_PASSES else MatrixFree()
    return remembered((Direct, colouring), lambda: Direct(colouring))


def choose_method(method: Any) -> Method:
    return choose("lm" if method is None else method, METHODS, "least_squares")


def bind_residuals(
    kind: type[Kind],
    function: Any,
    layout: Layout,
    args: tuple,
    has_aux: bool,
    loss: Any,
) -> Kind:
    if isinstance(loss, type) and issubclass(loss, losses.Loss):
        raise TypeError(f"`loss` must be an instance: write {loss.__name__}(scale).")
    if callable(loss):
        loss = losses.Loss(loss)
    elif not (loss is None or isinstance(loss, losses.Loss)):
        loss = LOSSES[require_choice("loss", loss, LOSSES)]()
    if loss is not None:  # The scale is an argument, so a new one does not compile again.
        function, args = (
            _with_loss,
            (function, has_aux, loss.rho, 1.0 * loss.scale, loss.block, *args),
        )
    return bind(kind, function, "residuals", layout, args, has_aux)


def _with_loss(
    x: PyTree, function: Any, has_aux: bool, rho: losses.Rho, scale: Any, block: int, *args: Any
) -> Any:
    residuals, aux = split_aux(function(x, *args), has_aux)
    weighed = losses.weigh(residuals, rho, scale, block)
    return (weighed, aux) if has_aux else weighed
