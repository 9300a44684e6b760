"""Reading `sparsity`: whether a problem's derivatives are dense, sparse or never formed.

A pattern that turns out too full is dropped. The derivatives are then dense if they are small, and
otherwise matrix-free, or refused if the family has no such method.
"""

import importlib.util
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jax import Array

from jaxopt_course.api.patterns import Derivative, can_detect, detected
from jaxopt_course.constrained.problem import Constrained
from jaxopt_course.core.limits import LARGEST_MATRIX, LARGEST_SPARSE
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.settings import require_choice
from jaxopt_course.fitting.residuals import SumOfSquares
from jaxopt_course.linalg.factors.augmented import System
from jaxopt_course.linalg.generic import generic_vector
from jaxopt_course.linalg.products import LinearMap
from jaxopt_course.linalg.sparse.colouring import MOST_PASSES, Colouring
from jaxopt_course.linalg.sparse.matrix import Pattern
from jaxopt_course.linalg.storage import Storage
from jaxopt_course.roots.equations import Equations
from jaxopt_course.roots.partly_fixed import PartlyFixed
from jaxopt_course.tracing.equality import by_value
from jaxopt_course.tracing.flatten import is_known
from jaxopt_course.tracing.recent import Recent

T = TypeVar("T")

EXTRA = ("qdldl", "rustworkx")
MOST_KEPT = 32
# With constraints: the most unknowns, and entries in the Jacobian, if it is dense.
LARGEST_DENSE_KKT, LARGEST_JACOBIAN = 3_000, 3 * 10**7
# From this many unknowns, such a problem is tried as a sparse one unasked.
SMALLEST_SPARSE = 300
# It stays dense if it can, and more than this share of its derivatives' entries are there.
FULLEST = 0.1

_kept: Recent[tuple[Any]] = Recent(MOST_KEPT)


class Request(NamedTuple):
    form: str | None  # "auto", "dense" or "matrix-free". It is "auto" with a pattern too.
    pattern: Any = None

    @classmethod
    def of(cls, sparsity: Any) -> "Request":
        if isinstance(sparsity, str):
            return cls(require_choice("sparsity", sparsity, ("auto", "dense", "matrix-free")))
        return cls(None if sparsity is None else "auto", sparsity)


def read_storage(problem: SumOfSquares | Equations, start: list[Array], sparsity: Any) -> Storage:
    """For the Jacobian of residuals or of equations."""
    (form, pattern), rows, n = Request.of(sparsity), problem.shapes.vector.size, problem.size
    fits = max(rows, n) * n <= LARGEST_MATRIX
    if form == "dense" and not fits:
        raise ValueError(
            f"A dense Jacobian would be {rows:,} x {n:,}, and the limit is {LARGEST_MATRIX:,} "
            "entries. Pass sparsity='auto' or 'matrix-free'."
        )
    if form == "dense" or (form is None and fits):
        return "dense"
    is_fit = isinstance(problem, SumOfSquares)
    if form == "auto" and not is_fit:  # A matrix-free fit is nearly as good, but GMRES is not.
        require_extra("`sparsity`")
    if (is_fit or form == "auto") and not problem.first_order.reverse:
        raise TypeError(
            "A large or sparse Jacobian needs reverse-mode derivatives, which a `while_loop` or a "
            "callback lacks. Use lax.scan, or give it a `jax.custom_vjp` rule."
        )
    if form != "auto" or not has_extra():
        return "matrix-free"
    jacobian = Derivative(_output_products, rows, "real residual" if is_fit else "real equation")
    colouring = _colouring_for(problem, jacobian, start, pattern)
    if colouring and colouring.pattern.size:
        return colouring
    if not is_fit:
        return problem.storage
    return "dense" if fits and n <= MOST_PASSES else "matrix-free"


def with_storage(problem: Constrained, start: list[Array], sparsity: Any) -> Constrained:
    """The same for a problem with constraints, whose Hessian is held as its Jacobian is."""
    (form, pattern), n, m = Request.of(sparsity), problem.size, problem.given
    if form == "matrix-free" or (pattern is not None and problem.shapes.residuals is not None):
        raise ValueError(
            "The interior-point method factors the constraints' Jacobian and the Hessian, so it "
            "cannot be matrix-free, or use the pattern of a fit's residuals. Pass sparsity='auto'."
        )
    size = f"A problem of {n:,} unknowns and {m:,} constraints"
    fits = n <= LARGEST_DENSE_KKT and max(n, m) * min(n, m) <= LARGEST_JACOBIAN
    may_stay_dense = form is None and fits
    if may_stay_dense and not (n >= SMALLEST_SPARSE and has_extra() and can_detect(problem)):
        return problem
    if n + m > LARGEST_SPARSE:
        raise ValueError(
            f"{size} is too large: the limit is {LARGEST_SPARSE:,} together. With bounds alone, "
            "use method='l-bfgs-b'."
        )
    if form != "dense" and problem.first_order.reverse:
        require_extra(size if form is None else "`sparsity`")
        found = _colourings(problem, start, pattern)
        is_full = found and sum(c.pattern.size for c in found) > FULLEST * n * (n + m)
        if found and not (may_stay_dense and is_full):
            system = remembered((System, *found), lambda: System(*(c.pattern for c in found)))
            return replace(problem, hessian_storage=found[0], storage=found[1], system=system)
    if not fits:
        raise ValueError(
            f"{size} is too large for dense derivatives: the limits are {LARGEST_DENSE_KKT:,} "
            f"unknowns and {LARGEST_JACOBIAN:,} entries in the Jacobian. Sparse ones need reverse "
            "mode, and terms that each involve few unknowns. Give a sum inside a nonlinear "
            "function an unknown and a constraint of its own. With bounds alone, use "
            "method='l-bfgs-b'."
        )
    return problem


def _colourings(
    problem: Constrained, start: list[Array], given: Any
) -> tuple[Colouring, Colouring] | None:
    """Of the Hessian and the Jacobian. One given pattern is the Jacobian's, if there is one."""
    if not (isinstance(given, tuple) and len(given) == 2):
        given = (given, None) if problem.given else (None, given)
    n = problem.size
    rows = remembered((Pattern, n), lambda: Colouring.of(Pattern([], [], (0, n))))
    if problem.given:
        of_rows = Derivative(_row_products, problem.given, "constraint")
        rows = _colouring_for(problem, of_rows, start, given[0])
    of_slope = Derivative(_hessian_products, n, "unknown")
    hessian = rows and _colouring_for(problem, of_slope, start, given[1])
    return (hessian, rows) if hessian and rows else None


def _output_products(problem: Problem, x: Array) -> tuple[LinearMap, LinearMap]:
    return problem.first_order.both_ways(problem.output, x)[1:]


def _row_products(problem: Constrained, x: Array) -> tuple[LinearMap, LinearMap]:
    return problem.first_order.both_ways(problem.given_rows, x)[1:]


def _hessian_products(problem: Constrained, x: Array) -> tuple[LinearMap, LinearMap]:
    product = problem.lagrangian(generic_vector(problem.constraints(x))).hessian_operator(x)
    return product, product


def has_extra() -> bool:
    return all(map(importlib.util.find_spec, EXTRA))


def require_extra(what: str) -> None:
    if not has_extra():
        raise ImportError(
            f"{what} needs a sparse factorisation. Install the `sparse` extra, or run: pip install "
            f"{' '.join(EXTRA)}"
        )


def remembered(key: Hashable, make: Callable[[], T]) -> T:
    """The same object as last time, so that the compiled solve is found again."""
    return _kept.get(key, lambda: (make(),))[0]


def _colouring_for(
    problem: Problem, derivative: Derivative, start: list[Array], given: Any = None
) -> Colouring | None:
    """For the `given` matrix's pattern or else for the one detected. None if that is too dense."""
    if given is not None:
        pattern = _read(given, (derivative.rows, problem.layout.size), derivative.row_name)
        if isinstance(problem, PartlyFixed):
            pattern = Pattern.of(pattern.as_scipy()[:, problem.free])
        return _for_pattern(pattern)
    if not can_detect(problem):
        raise TypeError(
            "sparsity='auto' needs the values of the integer arrays, and they are traced. "
            "Close over them, or pass a pattern."
        )
    return _for_pattern(detected(problem, derivative, start))


def places_of(matrix: Any) -> tuple[np.ndarray, np.ndarray, Any]:
    """The rows, the columns and the values of a matrix: SciPy's, JAX's or a dense one."""
    if hasattr(matrix, "nse"):
        matrix = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
        if matrix.n_batch or matrix.n_dense:
            matrix = matrix.update_layout(n_batch=0, n_dense=0)
        places = np.asarray(matrix.indices)
        is_real = (places < matrix.shape).all(axis=1)  # The others are padding.
        return *places[is_real].T, matrix.data if is_real.all() else matrix.data[is_real]
    if hasattr(matrix, "tocoo"):
        matrix = matrix.tocoo()
        return matrix.row, matrix.col, matrix.data
    if not is_known(matrix):
        return *np.indices(matrix.shape).reshape(2, -1), matrix.ravel()
    matrix = np.asarray(matrix)
    rows, columns = np.nonzero(matrix)
    return rows, columns, matrix[rows, columns]


def _for_pattern(pattern: Pattern | None) -> Colouring | None:
    if pattern is None:
        return None
    key = pattern.shape, by_value((pattern.rows, pattern.columns))
    return remembered(key, lambda: Colouring.of(pattern))


def _read(sparsity: Any, shape: tuple[int, int], row_name: str) -> Pattern:
    if not is_known(getattr(sparsity, "indices", sparsity)):
        raise TypeError("`sparsity` cannot be traced. Close over it.")
    if tuple(getattr(sparsity, "shape", None) or np.shape(sparsity)) != shape:
        raise ValueError(
            f"`sparsity` must be 'auto' or a matrix of shape {shape}, with a row for each "
            f"{row_name} and a column for each real unknown."
        )
    return Pattern.of(Pattern(*places_of(sparsity)[:2], shape).as_scipy())
