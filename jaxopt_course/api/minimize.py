"""`minimize`: a local minimum of a scalar cost."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from jaxopt_course.api.algebra import choose_algebra
from jaxopt_course.api.bounds import flatten, from_pairs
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
from jaxopt_course.api.constraints import Constraints
from jaxopt_course.api.fixed import with_fixed
from jaxopt_course.api.terms import choose_proximal, is_proximal, require_no_errors, with_term
from jaxopt_course.constrained.equality_newton import EqualityNewton
from jaxopt_course.constrained.interior_point import InteriorPoint
from jaxopt_course.constrained.lbfgsb import LBFGSB
from jaxopt_course.constrained.problem import Constrained
from jaxopt_course.core.method import Criterion, Method
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.settings import spelling_of
from jaxopt_course.engine.monitor import Callback
from jaxopt_course.engine.task import Task
from jaxopt_course.nonsmooth.composite import Composite
from jaxopt_course.nonsmooth.kinked_bfgs import KinkedBFGS, WithinBounds
from jaxopt_course.nonsmooth.proximal_gradient import ProximalGradient
from jaxopt_course.statistics.errors import OfLikelihood
from jaxopt_course.tracing.flatten import Layout, PyTree
from jaxopt_course.unconstrained.bfgs import BFGS
from jaxopt_course.unconstrained.conjugate_gradient import CG
from jaxopt_course.unconstrained.lbfgs import LBFGS
from jaxopt_course.unconstrained.nelder_mead import NelderMead
from jaxopt_course.unconstrained.newton import Newton
from jaxopt_course.unconstrained.newton_cg import NewtonCG
from jaxopt_course.unconstrained.optax_method import OptaxMethod
from jaxopt_course.unconstrained.steepest_descent import SteepestDescent
from jaxopt_course.verdict.constrained.conditions import InteriorConditions, KKTConditions
from jaxopt_course.verdict.minimum.kinks import StationarityWithKinks
from jaxopt_course.verdict.minimum.stop import Stationarity
from jaxopt_course.verdict.proximal import ProximalResidual

METHODS: dict[str, Callable[[], Method]] = {
    "steepest-descent": SteepestDescent,
    "cg": CG,
    "newton": Newton,
    "newton-cg": NewtonCG,
    "bfgs": BFGS,
    "l-bfgs": LBFGS,
    "nelder-mead": NelderMead,
    "l-bfgs-b": LBFGSB,
    "equality-newton": EqualityNewton,
    "interior-point": InteriorPoint,
    "proximal-gradient": ProximalGradient,
}

# These names of SciPy's select the default method. For the others, an error names the nearest.
SCIPY_DEFAULTS = "slsqp", "trust-constr"
SCIPY_KIN = {
    **dict.fromkeys(["cobyla", "cobyqa"], "interior-point"),
    **dict.fromkeys(["trust-exact", "dogleg"], "newton"),
    **dict.fromkeys(["trust-ncg", "trust-krylov"], "newton-cg"),
    "tnc": "l-bfgs-b",
    "powell": "nelder-mead",
}

# Beyond this many unknowns, BFGS's matrix costs more than its better steps save.
LARGEST_FOR_BFGS = 128


@entry_point
def minimize(
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    method: Any = None,
    bounds: Any = None,
    eq: Callable[..., Any] | None = None,
    ineq: Callable[..., Any] | None = None,
    constraints: Any = (),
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
    """Find a local minimum of `fun(x, *args)`, and return a `Result`.

    Args:
        fun: The cost, written with `jax.numpy`. It returns one real number.
        x0: The start: a number, a list of numbers, an array, or a pytree of those.
        args: Further arguments for `fun`. Anything but a tuple is one argument.
        method: A name, a settings object or an optax optimiser. The default is BFGS for up to
            128 unknowns and L-BFGS beyond; "l-bfgs-b" with bounds; "equality-newton" with `eq`
            alone; and "interior-point" with any other constraints.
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
        errors: Whether to fill in `covariance` and `stderr`, taking `fun` as a negative
            log-likelihood.
        tol: A bound on the largest component of the projected gradient or, with constraints, on
            the error in the KKT conditions. Left out, the solve runs to what the dtype allows.
        max_steps: The most accepted steps. Each method has a generous default.
        has_aux: Whether `fun` returns `(cost, aux)`.
        history: Whether to record every accepted step.
        callback: A function that receives each step, and returns True to stop the solve.
        progress: Whether to show a progress bar.

    Example:
        >>> import jaxopt_course as jc
        >>> result = jc.minimize(lambda x, a: (x - a) ** 2, 0.0, args=(3.0,))
        >>> bool(result.success), round(float(result.x), 5)
        (True, 3.0)
    """
    require_function("fun", fun)
    layout, start = Layout.of(x0, "x0")
    is_bounded = bounds is not None  # Every method can hold an unknown `fixed`.
    box = with_fixed(flatten(from_pairs(bounds), layout), fixed, layout, start)
    require_flag("errors", errors)
    constraints = Constraints.read(eq, ineq, constraints)
    options = Options(tol, max_steps, history, callback, progress)
    if penalty is not None or projection is not None or is_proximal(method):
        if constraints or sparsity is not None:
            raise ValueError(
                "A `penalty` or a `projection` cannot be used with `eq` or `ineq`, `constraints` "
                "or `sparsity`. Write it as constraints too, or the constraints as a `projection`."
            )
        require_no_errors(errors)
        cost = with_term(
            bind(Composite, fun, "fun", layout, args, has_aux), penalty, projection, box
        )
        return task(cost, start, choose_proximal(method), ProximalResidual(), options)

    is_default = method is None or (
        isinstance(method, str) and spelling_of(method) in SCIPY_DEFAULTS
    )
    if is_default:
        method = _default(layout.size, is_bounded, constraints, sparsity)
    elif hasattr(method, "init") and hasattr(method, "update") and not isinstance(method, Method):
        method = OptaxMethod(method)
    elif isinstance(method, str) and (kin := SCIPY_KIN.get(method.lower())):
        raise ValueError(f"There is no `method` {method!r}. In its place, use {kin!r}.")
    chosen = choose(method, METHODS, "minimize")
    name = repr(method) if isinstance(method, str) else type(chosen).__name__
    if (constraints or sparsity is not None) and not isinstance(chosen, InteriorPoint):
        what = "constraints" if constraints else "`sparsity`"
        raise ValueError(f"The method {name} cannot take {what}. Use method='interior-point'.")
    if is_bounded and not chosen.takes_bounds:
        instead = "'interior-point'" if constraints else "'l-bfgs-b', 'newton' or 'nelder-mead'"
        raise ValueError(f"The method {name} cannot take `bounds`. Use method={instead}.")

    posed: Problem
    criterion: Criterion = Stationarity(chosen.descends)
    if isinstance(chosen, InteriorPoint):
        args = fun, has_aux, *as_args(args)
        problem = bind(Constrained, constraints.with_cost, "fun", layout, args, has_aux)
        algebra = choose_algebra(problem.with_bounds(box), start, sparsity)
        posed = replace(problem, algebra=algebra).with_bounds(box)
        criterion = InteriorConditions() if algebra.is_sparse else KKTConditions()
    else:
        posed = bind(Problem, fun, "fun", layout, args, has_aux).with_bounds(box)
        if posed.kinks and chosen.descends and layout.size <= LARGEST_FOR_BFGS:
            criterion = StationarityWithKinks(chosen.descends)
            chosen = (WithinBounds() if is_bounded else KinkedBFGS()) if is_default else chosen
    estimator = OfLikelihood() if errors else None
    return task(posed, start, chosen, criterion, options, estimator)


def _default(unknowns: int, is_bounded: bool, constraints: Constraints, sparsity: Any) -> str:
    if constraints or sparsity is not None:
        return "interior-point" if is_bounded or constraints.has_inequalities else "equality-newton"
    if is_bounded:
        return "l-bfgs-b"
    return "bfgs" if unknowns <= LARGEST_FOR_BFGS else "l-bfgs"
