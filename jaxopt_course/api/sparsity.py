"""Reading `sparsity`, and colouring the pattern that it gives or asks for."""

import importlib.util
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np
from jax import Array

from jaxopt_course.api.bounds import is_known
from jaxopt_course.api.patterns import Derivative, can_detect, detected
from jaxopt_course.core.problem import Problem
from jaxopt_course.linalg.sparse.colouring import Colouring, Operator
from jaxopt_course.linalg.sparse.matrix import Pattern
from jaxopt_course.tracing.equality import by_value
from jaxopt_course.tracing.recent import Recent

T = TypeVar("T")

EXTRA = ("qdldl", "rustworkx")
MOST_KEPT = 32

_kept: Recent[tuple[Any]] = Recent(MOST_KEPT)


def output_products(problem: Problem, x: Array) -> tuple[Operator, Operator]:
    return problem.first_order.both_ways(problem.output, x)[1:]


def has_extra() -> bool:
    return all(map(importlib.util.find_spec, EXTRA))


def require_extra(what: str) -> None:
    if not has_extra():
        raise ImportError(
            f"{what} needs a sparse factorisation. Install the `sparse` extra, or run: pip install "
            f"{' '.join(EXTRA)}"
        )


def require_reverse_mode(problem: Problem) -> None:
    if not problem.first_order.reverse:
        raise TypeError(
            "A large or sparse Jacobian needs reverse-mode derivatives, which a `while_loop` or a "
            "callback lacks. Use lax.scan, or give it a `jax.custom_vjp` rule."
        )


def remembered(key: Hashable, make: Callable[[], T]) -> T:
    """The same object as last time, so that the compiled solve is found again."""
    return _kept.get(key, lambda: (make(),))[0]


def colouring_for(
    problem: Problem, derivative: Derivative, start: list[Any], given: Any = None
) -> Colouring | None:
    """For the `given` matrix's pattern or else for the one detected. None if that is too dense."""
    shape = derivative.rows, problem.size
    if given is not None:
        return _for_pattern(_read(given, shape, derivative.row_name))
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
