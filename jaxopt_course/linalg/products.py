"""Products and norms that are accurate on every device and quick at every size."""

import jax.numpy as jnp
from jax import Array, lax

# Up to this many entries a product is written as multiply and add, which XLA fuses with its
# neighbours. Beyond it, XLA's own matrix-vector product is quicker.
LARGEST_FUSED = 128


def dot(a: Array, b: Array) -> Array:
    """The product over the last axis: of two vectors, or of a matrix and a vector."""
    if a.size <= LARGEST_FUSED:
        return jnp.sum(a * jnp.broadcast_to(b, a.shape), axis=-1)
    # A GPU would otherwise round float32 operands to ten bits.
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def combine(weights: Array, rows: Array) -> Array:
    """The weighted sum of a matrix's rows."""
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


def diagonal(matrix: Array) -> Array:
    """`jnp.diagonal` without the gather, which cannot be part of a fused loop."""
    return jnp.sum(jnp.where(jnp.eye(len(matrix), dtype=bool), matrix, 0), axis=1)


def diagonal_matrix(entries: Array) -> Array:
    return jnp.where(jnp.eye(len(entries), dtype=bool), entries[:, None], 0)
