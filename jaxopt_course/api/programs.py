"""`linprog` and `quadprog`: linear, integer and convex quadratic programs."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_course.api.bounds import flatten, from_pairs, is_known
from jaxopt_course.api.call import Options, bind, choose, entry_point, task
from jaxopt_course.core.bounds import Bounds
from jaxopt_course.core.method import Method
from jaxopt_course.engine.monitor import Callback
from jaxopt_course.engine.task import Task
from jaxopt_course.engine.tracing.flatten import Layout
from jaxopt_course.programming.active_set import ActiveSet
from jaxopt_course.programming.branch_and_bound import BranchAndBound
from jaxopt_course.programming.interior_point import PredictorCorrector
from jaxopt_course.programming.program import Coefficients, Program, cost_and_constraints
from jaxopt_course.programming.simplex import Simplex
from jaxopt_course.verdict.program import Certificates

LINEAR_METHODS: dict[str, Callable[[], Method]] = {
    "simplex": Simplex,
    "interior-point": PredictorCorrector,
}
QUADRATIC_METHODS: dict[str, Callable[[], Method]] = {
    "active-set": ActiveSet,
    "interior-point": PredictorCorrector,
}

# The most unknowns and rows together.
LARGEST = 5_000
NODES_PER_INTEGER, MOST_NODES = 128, 8_192


@entry_point
def linprog(
    c: Any,
    A_ub: Any = None,
    b_ub: Any = None,
    A_eq: Any = None,
    b_eq: Any = None,
    bounds: Any = (0, None),
    *,
    integrality: Any = None,
    method: Any = None,
    tol: Any = None,
    max_steps: Any = None,
    history: bool = False,
    callback: Callback | None = None,
    progress: bool = False,
) -> Task:
    """Minimise cᵀx subject to A_ub·x ≤ b_ub, A_eq·x = b_eq and bounds, and return a `Result`.

    Args:
        c: The costs.
        A_ub: The inequalities' matrix. A sparse one is made dense.
        b_ub: Their right-hand sides.
        A_eq: The equalities' matrix.
        b_eq: Their right-hand sides.
        bounds: One (low, high) pair for all the unknowns, a pair for each, or a `Bounds`. The
            default, also for None, is x ≥ 0.
        integrality: 1 for an unknown that must be a whole number and 0 for another, for each
            unknown or for them all.
        method: "simplex" (the default, and the only one for integers) or "interior-point".
        tol: A bound on the relative error in the conditions for an optimum or, with integers,
            on `fun − lower_bound`. Left out, the solve runs to what the dtype allows.
        max_steps: The most pivots, Newton steps or, with integers, nodes.
        history: Whether to record every step. Those of the simplex method are its vertices.
        callback: A function that receives each step, and returns True to stop the solve.
        progress: Whether to show a progress bar.

    Example:
        >>> import jaxopt_course as jc
        >>> jc.linprog([-3, -2], A_ub=[[1, 1], [2, 1]], b_ub=[4, 6]).x.round(4).tolist()
        [2.0, 2.0]
    """
    method = choose("simplex" if method is None else method, LINEAR_METHODS, "linprog")
    program = _bind(None, c, A_ub, b_ub, A_eq, b_eq, (0, None) if bounds is None else bounds)
    integers = _integers(integrality, program.size)
    if any(integers):
        if not isinstance(method, Simplex):
            raise ValueError("With `integrality` the `method` must be 'simplex'.")
        room = method.max_open_nodes or min(NODES_PER_INTEGER * sum(integers), MOST_NODES)
        program, method = replace(program, integers=integers), BranchAndBound(room)
    start = [np.zeros(program.size, program.layout.dtype)]
    options = Options(tol, max_steps, history, callback, progress)
    return task(program, start, method, Certificates(), options)


@entry_point
def quadprog(
    P: Any,
    q: Any,
    A_ub: Any = None,
    b_ub: Any = None,
    A_eq: Any = None,
    b_eq: Any = None,
    bounds: Any = None,
    *,
    method: Any = None,
    tol: Any = None,
    max_steps: Any = None,
    history: bool = False,
    callback: Callback | None = None,
    progress: bool = False,
) -> Task:
    """Minimise ½xᵀPx + qᵀx subject to linear constraints, and return a `Result`.

    The arguments are those of `linprog`, except that by default x has no bounds.

    Args:
        P: A positive semi-definite matrix. Only its symmetric part counts.
        q: The linear costs.
        method: "interior-point" (the default) or "active-set".

    Example:
        >>> import jaxopt_course as jc
        >>> jc.quadprog([[2, 0], [0, 2]], [0, 0], A_eq=[[1, 1]], b_eq=[1]).x.round(4).tolist()
        [0.5, 0.5]
    """
    method = choose("interior-point" if method is None else method, QUADRATIC_METHODS, "quadprog")
    if P is None:
        raise TypeError("`P` must be a matrix. Without one, use linprog.")
    program = _bind(P, q, A_ub, b_ub, A_eq, b_eq, bounds)
    start = [np.zeros(program.size, program.layout.dtype)]
    options = Options(tol, max_steps, history, callback, progress)
    return task(program, start, method, Certificates(), options)


def _bind(P: Any, q: Any, A_ub: Any, b_ub: Any, A_eq: Any, b_eq: Any, bounds: Any) -> Program:
    name = "c" if P is None else "q"
    given = {"P": P, name: q, "A_eq": A_eq, "b_eq": b_eq, "A_ub": A_ub, "b_ub": b_ub}
    n, rows = _length(q), _length(b_eq) + _length(b_ub)
    if not n:
        raise ValueError(f"`{name}` is empty. It must hold one cost for each unknown.")
    if n + rows > LARGEST:
        raise ValueError(
            f"{n:,} unknowns and {rows:,} rows are too many for these dense methods, whose limit "
            f"is {LARGEST:,} together. Use a sparse solver such as HiGHS (scipy.optimize.linprog)."
        )
    typed = [v.dtype for v in given.values() if hasattr(v, "dtype") and v.dtype.kind == "f"]
    dtype = jax.dtypes.canonicalize_dtype(np.result_type(np.float32, *typed) if typed else float)
    shapes: list[tuple[int, ...]] = [(n, n), (n,)]
    for b in (b_eq, b_ub):
        shapes += [(_length(b), n), (_length(b),)]
    arrays = [
        _array(*both, shape, dtype) for both, shape in zip(given.items(), shapes, strict=True)
    ]
    layout = Layout.of(np.zeros(n, dtype), name)[0]
    program = bind(Program, cost_and_constraints, "fun", layout, Coefficients(*arrays), False)
    return program.with_bounds(flatten(from_pairs(bounds) or Bounds(), layout))


def _length(vector: Any) -> int:
    return 0 if vector is None else sum(map(np.size, jax.tree.leaves(vector)))


def _array(name: str, value: Any, shape: tuple[int, ...], dtype: Any) -> Any:
    if value is None and (name == "P" or not shape[0]):
        return None if name == "P" else np.zeros(shape, dtype)
    if hasattr(value, "todense"):
        value = value.todense()
    try:
        array = np.asarray(value) if is_known(value) else jnp.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"`{name}` must hold numbers, in rows of equal length.") from error
    if value is not None and array.dtype.kind not in "biuf":
        raise TypeError(f"`{name}` must hold real numbers.")
    fits = [d for d in array.shape if d != 1] == [d for d in shape if d != 1]
    if value is None or not (fits or array.size == shape[0] == 0):
        found = "is missing" if value is None else f"has shape {array.shape}"
        raise ValueError(
            f"`{name}` {found}, but the lengths of the costs and of the right-hand sides call "
            f"for shape {shape}."
        )
    return array.reshape(shape).astype(dtype)


def _integers(integrality: Any, n: int) -> tuple[bool, ...]:
    if not is_known(integrality):
        raise TypeError("`integrality` cannot be traced. Close over it.")
    flags = np.asarray(0 if integrality is None else integrality)
    if flags.shape not in ((), (1,), (n,)) or not np.isin(flags, (0, 1)).all():
        raise ValueError(
            f"`integrality` must be 0 or 1, for all the unknowns or for each of the {n}."
        )
    return tuple(np.broadcast_to(flags == 1, n).tolist())
