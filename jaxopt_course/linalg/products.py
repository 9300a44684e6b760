"""Operators, and products with them that are accurate on every device and quick at every size.

An `Operator` is a dense array, a `Sparse` matrix, or `Products` for one that is never formed.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.linalg.sparse.matrix import Sparse

LinearMap: TypeAlias = Callable[[Array], Array]


class Products(NamedTuple):
    push: LinearMap  # From v to Av.
    pull: LinearMap  # From w to Aᵀw.


Matrix: TypeAlias = Array | Sparse  # An operator whose entries are known.
Operator: TypeAlias = Matrix | Products

# Up to this many entries a product is written as multiply and add, which XLA fuses with its
# neighbours. Beyond it, XLA's own matrix-vector product is quicker.
LARGEST_FUSED = 128


def dot(a: Operator, b: Array) -> Array:
    """The product over the last axis: of two vectors, or of a matrix and a vector."""
    if isinstance(a, Products):
        return a.push(b)
    if isinstance(a, Sparse):
        return a.reduced(a.values * a.spread(b, 1), 1)
    if a.size <= LARGEST_FUSED:
        return jnp.sum(a * jnp.broadcast_to(b, a.shape), axis=-1)
    # A GPU would otherwise round float32 operands to ten bits.
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def combine(weights: Array, rows: Operator) -> Array:
    """The weighted sum of a matrix's rows."""
    if isinstance(rows, Products):
        return rows.pull(weights)
    if isinstance(rows, Sparse):
        return rows.reduced(rows.values * rows.spread(weights, 0), 0)
    if rows.size <= LARGEST_FUSED:
        return jnp.sum(weights[:, None] * rows, axis=0)
    return jnp.matmul(weights, rows, precision=lax.Precision.HIGHEST)


def norm(a: Array) -> Array:
    """The Euclidean norm over the last axis, safe from overflow and underflow in the squares."""
    scale = positive_or(jnp.sum(jnp.abs(a), axis=-1), 1)
    return scale * jnp.sqrt(jnp.sum(jnp.square(a / scale[..., None]), axis=-1))


def positive_or(value: Array, fallback: Array | float) -> Array:
    """`value` where it is positive and finite, and `fallback` elsewhere."""
    return jnp.where((value > 0) & (value < jnp.inf), value, fallback)


def finite_part(array: Array) -> Array:
    return jnp.where(jnp.isfinite(array), array, 0)


def times(a: Array, b: Array) -> Array:
    """The product of two matrices."""
    if a.size * b.shape[1] <= 16 * LARGEST_FUSED:
        return jnp.sum(a[:, :, None] * b[None, :, :], axis=1)
    if max(a.size, b.size) <= 8 * LARGEST_FUSED:  # A loop can be fused, and a library call cannot.
        return lax.map(lambda row: combine(row, b), a)
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def diagonal(matrix: Matrix) -> Array:
    """`jnp.diagonal` without the gather, which cannot be part of a fused loop."""
    if isinstance(matrix, Sparse):
        is_on = matrix.pattern.rows == matrix.pattern.columns
        return matrix.reduced(jnp.where(is_on, matrix.values, 0), 1)
    return jnp.sum(jnp.where(jnp.eye(len(matrix), dtype=bool), matrix, 0), axis=1)


def diagonal_matrix(entries: Array) -> Array:
    return jnp.where(jnp.eye(len(entries), dtype=bool), entries[:, None], 0)
