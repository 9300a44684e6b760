"""`linprog` and `quadprog`: linear, integer and convex quadratic programs."""

from dataclasses import replace
from typing import Any, SupportsFloat, SupportsIndex

import jax
import numpy as np

from jaxopt_course.api.bounds import flatten, from_pairs
from jaxopt_course.api.call import entry_point, run, task
from jaxopt_course.api.coefficients import as_dense, as_sparse, has_known_pattern, is_sparse, length
from jaxopt_course.api.constraints import WithRows
from jaxopt_course.api.options import Options
from jaxopt_course.api.recipes import Kind, Methods, Recipe, read_method, recipe_for
from jaxopt_course.api.sources import Source, as_cost
from jaxopt_course.api.sparsity import SMALLEST_SPARSE, has_extra, remembered, require_extra
from jaxopt_course.core.bounds import Bounds
from jaxopt_course.core.limits import LARGEST_SPARSE
from jaxopt_course.core.method import Method
from jaxopt_course.core.result import Result
from jaxopt_course.engine.monitor import Callback
from jaxopt_course.engine.task import Task
from jaxopt_course.linalg.factors.augmented import System
from jaxopt_course.linalg.sparse.matrix import Pattern
from jaxopt_course.programming.active_set import ActiveSet
from jaxopt_course.programming.branch_and_bound import BranchAndBound
from jaxopt_course.programming.interior_point import PredictorCorrector
from jaxopt_course.programming.program import Coefficients, QuadraticProgram, cost_and_constraints
from jaxopt_course.programming.simplex import Simplex
from jaxopt_course.tracing.flatten import Layout, PyTree, is_known

LINEAR_METHODS: Methods = {"simplex": Simplex, "interior-point": PredictorCorrector}
QUADRATIC_METHODS: Methods = {"active-set": ActiveSet, "interior-point": PredictorCorrector}

# The most unknowns and rows together, for dense matrices.
LARGEST_DENSE_PROGRAM = 5_000
NODES_PER_INTEGER, MOST_NODES = 128, 8_192


def _prepare_linear(options: Options, c: Any, integrality: Any, **rows: Any) -> Task:
    given, integers = Coefficients(None, c, **rows), _integers(integrality, length(c))
    is_large = length(c) + length(given.b_eq) + length(given.b_ub) > LARGEST_DENSE_PROGRAM
    kind = Kind.LINEAR | Kind.INTEGER.provided(integers) | Kind.LARGE.provided(is_large)
    method, criterion = recipe_for(kind, read_method(options.method, LINEAR_METHODS, "linprog"))
    program = _bind(given, (0, None) if options.bounds is None else options.bounds, method)
    if integers and isinstance(method, Simplex):
        room = method.max_open_nodes or min(NODES_PER_INTEGER * sum(integers), MOST_NODES)
        program, method = replace(program, integers=integers), BranchAndBound(room)
    return task(
        program, [np.zeros(program.size, program.dtype)], Recipe(method, criterion), options
    )


@entry_point(_prepare_linear)
def linprog(
    c: Any,
    A_ub: Any = None,
    b_ub: Any = None,
    A_eq: Any = None,
    b_eq: Any = None,
    bounds: PyTree = (0, None),
    *,
    integrality: Any = None,
    method: Method | str | None = None,
    warm_start: Result | None = None,
    tol: SupportsFloat | None = None,
    max_steps: SupportsIndex | None = None,
    max_seconds: SupportsFloat | None = None,
    history: bool = False,
    callback: Callback | None = None,
    progress: bool = False,
) -> Result:
    """Minimise cᵀx subject to A_ub·x ≤ b_ub, A_eq·x = b_eq and bounds, and return a `Result`.

    Args:
        c: The costs.
        A_ub: The inequalities' matrix: dense, or a sparse one of SciPy's or JAX's.
        b_ub: Their right-hand sides.
        A_eq: The equalities' matrix.
        b_eq: Their right-hand sides.
        bounds: One (low, high) pair for all the unknowns, a pair for each, or a `Bounds`. The
            default, also for None, is x ≥ 0.
        integrality: 1 for an unknown that must be a whole number and 0 for another, for each
            unknown or for them all.
        method: "simplex" (the default up to 5,000 unknowns and rows, and the only one for
            integers) or "interior-point", which keeps large sparse matrices sparse.
        warm_start: The result of a like program, whose x, multipliers and active constraints
            the solve starts from.
        tol: A bound on the relative error in the conditions for an optimum or, with integers,
            on `fun − lower_bound`. Left out, the solve runs to what the dtype allows.
        max_steps: The most pivots, Newton steps or, with integers, nodes.
        max_seconds: The time after which to stop with the best point so far, compiling aside.
        history: Whether to record every step. Those of the simplex method are its vertices.
        callback: A function that receives each step, and returns True to stop the solve.
        progress: Whether to show a progress bar.

    Raises:
        TypeError: If a coefficient is not a real number.
        ValueError: If the shapes do not fit, an option has a wrong value, or the program is too
            large. One that is infeasible or unbounded raises nothing: see the result's `status`.

    Examples:
        >>> import jaxopt_course as jc
        >>> jc.linprog([-3, -2], A_ub=[[1, 1], [2, 1]], b_ub=[4, 6]).x.round(4).tolist()
        [2.0, 2.0]
    """
    return run(_prepare_linear, locals())


def _prepare_quadratic(options: Options, P: Any, q: Any, **rows: Any) -> Task:
    recipe = recipe_for(Kind.QUADRATIC, read_method(options.method, QUADRATIC_METHODS, "quadprog"))
    if P is None:
        raise TypeError("`P` must be a matrix. Without one, use linprog.")
    program = _bind(Coefficients(P, q, **rows), options.bounds, recipe.method)
    return task(program, [np.zeros(program.size, program.dtype)], recipe, options)


@entry_point(_prepare_quadratic)
def quadprog(
    P: Any,
    q: Any,
    A_ub: Any = None,
    b_ub: Any = None,
    A_eq: Any = None,
    b_eq: Any = None,
    bounds: PyTree = None,
    *,
    method: Method | str | None = None,
    warm_start: Result | None = None,
    tol: SupportsFloat | None = None,
    max_steps: SupportsIndex | None = None,
    max_seconds: SupportsFloat | None = None,
    history: bool = False,
    callback: Callback | None = None,
    progress: bool = False,
) -> Result:
    """Minimise ½xᵀPx + qᵀx subject to linear constraints, and return a `Result`.

    The arguments are those of `linprog`, except that by default x has no bounds.

    Args:
        P: A positive semi-definite matrix. Only its symmetric part counts.
        q: The linear costs.
        method: "interior-point" (the default) or "active-set".

    Raises:
        TypeError: If a coefficient is not a real number.
        ValueError: If the shapes do not fit, an option has a wrong value, or the program is too
            large. One that is infeasible or unbounded raises nothing: see the result's `status`.

    Examples:
        >>> import jaxopt_course as jc
        >>> jc.quadprog([[2, 0], [0, 2]], [0, 0], A_eq=[[1, 1]], b_eq=[1]).x.round(4).tolist()
        [0.5, 0.5]
    """
    return run(_prepare_quadratic, locals())


def _bind(given: Coefficients, bounds: PyTree, method: Method) -> QuadraticProgram:
    names = "P", "c" if given.P is None else "q", "A_eq", "b_eq", "A_ub", "b_ub"
    n, equalities, inequalities = map(length, (given.q, given.b_eq, given.b_ub))
    if not n:
        raise ValueError(f"`{names[1]}` is empty. It must hold one cost for each unknown.")
    stays_sparse = _stays_sparse(given, method, n, equalities + inequalities)
    typed = [v.dtype for v in given if hasattr(v, "dtype") and v.dtype.kind == "f"]
    dtype = jax.dtypes.canonicalize_dtype(np.result_type(np.float32, *typed) if typed else float)
    shapes = (n, n), (n,), (equalities, n), (equalities,), (inequalities, n), (inequalities,)

    def read(name: str, value: Any, shape: Any) -> Any:
        return (as_sparse if stays_sparse and len(shape) == 2 else as_dense)(
            name, value, shape, dtype
        )

    given, layout = (
        Coefficients(*map(read, names, given, shapes)),
        Layout.of(np.zeros(n, dtype), "x")[0],
    )
    function = Source(cost_and_constraints, WithRows(as_cost), data=(given,)).traced(layout)
    box = flatten(from_pairs(bounds) or Bounds(), layout)
    program = QuadraticProgram(function, box, structure=jax.tree.structure(given))
    if stays_sparse:
        P, A_eq, A_ub = (matrix and matrix.pattern for matrix in (given.P, given.A_eq, given.A_ub))
        system = remembered(
            (System, P, A_eq, A_ub), lambda: System(P or Pattern([], [], (n, n)), A_eq.above(A_ub))
        )
        program = replace(program, system=system)
    return program


def _stays_sparse(given: Coefficients, method: Method, n: int, rows: int) -> bool:
    matrices = given.P, given.A_eq, given.A_ub
    can_be = isinstance(method, PredictorCorrector) and any(map(is_sparse, matrices))
    can_be &= all(map(has_known_pattern, matrices))
    if n + rows <= LARGEST_DENSE_PROGRAM:
        return can_be and n + rows >= SMALLEST_SPARSE and has_extra()
    if not can_be or n + rows > LARGEST_SPARSE:
        raise ValueError(
            f"{n:,} unknowns and {rows:,} rows are too many: the limit is "
            f"{LARGEST_DENSE_PROGRAM:,} together. "
            f"The method 'interior-point' takes {LARGEST_SPARSE:,}, without integers, if the "
            "matrices are sparse ones of SciPy's or JAX's whose indices are not traced."
        )
    require_extra(f"A program of {n:,} unknowns and {rows:,} rows")
    return True


def _integers(integrality: Any, n: int) -> tuple[bool, ...]:
    if not is_known(integrality):
        raise TypeError("`integrality` cannot be traced. Close over it.")
    flags = np.asarray(0 if integrality is None else integrality)
    if flags.shape not in ((), (1,), (n,)) or not np.isin(flags, (0, 1)).all():
        raise ValueError(
            f"`integrality` must be 0 or 1, for all the unknowns or for each of the {n}."
        )
    return tuple(np.broadcast_to(flags == 1, n).tolist()) if flags.any() else ()
