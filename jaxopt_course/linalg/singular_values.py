"""Shrinking a matrix's singular values, with a derivative that holds where they are equal."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_course.linalg.products import diagonal_matrix, times


@jax.custom_jvp
def shrink_singular_values(matrix: Array, by: Array) -> Array:
    left, values, right = jnp.linalg.svd(matrix, full_matrices=False)
    return times(left * jnp.maximum(values - by, 0)[None, :], right)


@shrink_singular_values.defjvp
def _rule(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """In the singular vectors' frame, each entry is multiplied by a divided difference."""
    (matrix, by), (change, d_by) = primals, tangents
    if matrix.shape[0] < matrix.shape[1]:
        value, tangent = _rule((matrix.T, by), (change.T, d_by))
        return value.T, tangent.T
    left, values, right = jnp.linalg.svd(matrix, full_matrices=False)
    kept, slopes = jnp.maximum(values - by, 0), (values > by).astype(values.dtype)

    def divided(sign: int) -> Array:
        below = values[:, None] + sign * values[None, :]
        ratios = (kept[:, None] + sign * kept[None, :]) / jnp.where(below == 0, 1, below)
        is_flat = (below == 0) | ((slopes[:, None] == slopes[None, :]) & (sign < 0))
        return jnp.where(is_flat, slopes[:, None], ratios)

    turned = times(change, right.T)
    inner = times(left.T, turned)
    within = (divided(-1) * (inner + inner.T) + divided(1) * (inner - inner.T)) / 2
    shares = kept / jnp.where(values > 0, values, 1)
    outside = (turned - times(left, inner)) * shares[None, :]
    tangent = times(times(left, within - diagonal_matrix(slopes * d_by)) + outside, right)
    return times(left * kept[None, :], right), tangent
