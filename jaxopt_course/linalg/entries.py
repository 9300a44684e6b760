"""Operations on the entries of a matrix, whether it is dense or sparse."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_course.linalg.products import Matrix, finite_part
from jaxopt_course.linalg.sparse.matrix import Sparse

T = TypeVar("T", bound=Matrix)


def scaled(matrix: Matrix, rows: Array | None, columns: Array | None) -> Any:
    """Each row and each column times its factor."""
    if isinstance(matrix, Sparse):
        values = matrix.values if rows is None else matrix.values * matrix.spread(rows, 0)
        values = values if columns is None else values * matrix.spread(columns, 1)
        return Sparse(values, matrix.pattern)
    matrix = matrix if rows is None else matrix * rows[:, None]
    return matrix if columns is None else matrix * columns[None, :]


def times_number(matrix: T, factor: Array) -> T:
    return jax.tree.map(lambda entries: factor * entries, matrix)


def finite_entries(matrix: T) -> T:
    """Those that are not finite become zero."""
    return jax.tree.map(finite_part, matrix)


def magnitudes(matrix: T) -> T:
    return jax.tree.map(jnp.abs, matrix)


def only_rows(matrix: Matrix, is_kept: Array) -> Any:
    """The others become zero."""
    if isinstance(matrix, Sparse):
        return Sparse(jnp.where(matrix.spread(is_kept, 0), matrix.values, 0), matrix.pattern)
    return jnp.where(is_kept[:, None], matrix, 0)


def sum_along(matrix: Matrix, axis: int) -> Array:
    return matrix.reduced(matrix.values, axis) if isinstance(matrix, Sparse) else matrix.sum(axis)


def largest_along(matrix: Matrix, axis: int) -> Array:
    """The largest magnitude in each row (axis 1) or column (axis 0)."""
    if isinstance(matrix, Sparse):
        return matrix.reduced(jnp.abs(matrix.values), axis, "max")
    return jnp.max(jnp.abs(matrix), axis)
