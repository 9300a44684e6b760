"""`minimize`: a local minimum of a scalar cost."""

from collections.abc import Callable
from typing import Any, SupportsFloat, SupportsIndex

from jaxopt_course.api.bounds import from_pairs
from jaxopt_course.api.call import entry_point, run
from jaxopt_course.api.local import SHARED_METHODS, local_task
from jaxopt_course.api.options import Options
from jaxopt_course.api.recipes import Kind, Methods, read_method
from jaxopt_course.api.sources import as_cost, source
from jaxopt_course.api.unknowns import Unknowns, read_unknowns
from jaxopt_course.constrained.lbfgsb import LBFGSB
from jaxopt_course.core.method import Method
from jaxopt_course.core.result import Result
from jaxopt_course.engine.monitor import Callback
from jaxopt_course.engine.task import Task
from jaxopt_course.statistics.errors import OfLikelihood
from jaxopt_course.tracing.flatten import PyTree
from jaxopt_course.unconstrained.bfgs import BFGS
from jaxopt_course.unconstrained.conjugate_gradient import CG
from jaxopt_course.unconstrained.lbfgs import LBFGS
from jaxopt_course.unconstrained.nelder_mead import NelderMead
from jaxopt_course.unconstrained.newton import Newton
from jaxopt_course.unconstrained.newton_cg import NewtonCG
from jaxopt_course.unconstrained.optax_method import OptaxMethod
from jaxopt_course.unconstrained.steepest_descent import SteepestDescent

METHODS: Methods = {
    "steepest-descent": SteepestDescent,
    "cg": CG,
    "newton": Newton,
    "newton-cg": NewtonCG,
    "bfgs": BFGS,
    "l-bfgs": LBFGS,
    "nelder-mead": NelderMead,
    "l-bfgs-b": LBFGSB,
    **SHARED_METHODS,
}


def _prepare(options: Options, fun: Any, x0: PyTree, args: PyTree) -> Task:
    unknowns = read_unknowns(x0, from_pairs(options.bounds), options.fixed)
    return task_for_cost(options, fun, unknowns, args)


def task_for_cost(options: Options, fun: Any, unknowns: Unknowns, args: PyTree) -> Task:
    cost = source("fun", fun, args, as_cost, options.has_aux)
    errors = OfLikelihood() if options.errors else None
    return local_task(
        Kind.PLAIN, cost, unknowns, read_local_method(options.method), options, errors
    )


def read_local_method(method: Any) -> Method | None:
    if hasattr(method, "init") and hasattr(method, "update") and not isinstance(method, Method):
        return OptaxMethod(method)
    return read_method(method, METHODS, "minimize")


@entry_point(_prepare)
def minimize(
    fun: Callable[..., PyTree],
    x0: PyTree,
    args: PyTree = (),
    *,
    method: Any = None,
    bounds: PyTree = None,
    eq: Callable[..., PyTree] | None = None,
    ineq: Callable[..., PyTree] | None = None,
    constraints: Any = (),
    sparsity: Any = None,
    penalty: Any = None,
    projection: Callable[[PyTree], PyTree] | None = None,
    fixed: PyTree = None,
    warm_start: Result | None = None,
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
    """Find a local minimum of `fun(x, *args)`, and return a `Result`.

    Args:
        fun: The cost, written with `jax.numpy` or a `black_box`. It returns one real number.
        x0: The start: a number, a list of numbers, an array, or a pytree of those.
        args: Further arguments for `fun`. Anything but a tuple is one argument.
        method: A name, a settings object or an optax optimiser. The default is BFGS for up to
            128 unknowns and L-BFGS beyond; "l-bfgs-b" with bounds; and "interior-point" with
            constraints, which for `eq` alone is "equality-newton".
        bounds: A `Bounds`, or a (low, high) pair for each unknown, in a list or by name in a dict.
            No function is ever evaluated outside them.
        eq: A function like `fun` that returns an array or a pytree, which is to be zero.
        ineq: One whose values are to be at least zero.
        constraints: More of them, as SciPy writes them: dicts, `LinearConstraint` and
            `NonlinearConstraint`. Any derivatives in them are not used.
        sparsity: For the interior-point method: "auto", "dense", the pattern of the constraints'
            Jacobian, or a tuple of that and the Hessian's. A large problem gets "auto" unasked.
        penalty: A term to add, such as `L1(weight)`, which is handled by its proximal map.
        projection: A function from x to the nearest point of a convex set, to keep x in.
        fixed: The unknowns to hold at their start: names for a dict, or booleans shaped like x.
        warm_start: The result of a like problem. Its x, multipliers and active constraints take
            the place of `x0`, which still gives the values of any `fixed` unknowns.
        errors: Whether to fill in `covariance` and `stderr`, taking `fun` as a negative
            log-likelihood.
        tol: A bound on the largest component of the projected gradient or, with constraints, on
            the error in the KKT conditions. Left out, the solve runs to what the dtype allows.
        max_steps: The most accepted steps. Each method has a generous default.
        max_seconds: The time after which to stop with the best point so far, compiling aside.
        rescue: Whether to examine a point that the quick test declines. Without that stage a
            transformed call compiles much sooner, and such a point is `STALLED`.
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
        >>> result = jc.minimize(lambda x, a: (x - a) ** 2, 0.0, args=(3.0,))
        >>> bool(result.success), round(float(result.x), 5)
        (True, 3.0)
    """
    return run(_prepare, locals())
