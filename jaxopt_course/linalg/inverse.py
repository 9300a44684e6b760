"""The inverse of a square matrix that may be singular or badly scaled."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.core.tolerances import TIGHT
from jaxopt_course.linalg.products import norm, positive_or
from jaxopt_course.linalg.qr import LARGEST_PLAIN, damped_least_squares


def safe_inverse(columns: Array, eps: float) -> Array:
    """A⁻¹, given the finite columns of A, whose rows are scaled alike.

    If A is singular even with its columns scaled alike too, it is nearly the pseudoinverse.
    """
    n = len(columns)
    if n == 1:
        return jnp.where(columns == 0, 0, 1 / columns)
    lengths, cutoff = positive_or(norm(columns), 1), TIGHT(eps)
    scaled, largest = columns / lengths[:, None], jnp.max(lengths)

    def damped(columns: Array, damping: float) -> Array:
        solve = partial(damped_least_squares, columns, damping=jnp.full(n, damping, columns.dtype))
        return jax.vmap(solve, out_axes=1)(jnp.eye(n, dtype=columns.dtype))

    def pseudoinverse() -> Array:
        if n <= LARGEST_PLAIN:
            return damped(columns / largest, TIGHT(eps) ** 0.5) / largest
        return jnp.linalg.pinv(columns.T, cutoff)

    direct = damped(scaled, 4 * eps) if n <= LARGEST_PLAIN else jnp.linalg.inv(scaled.T)
    # The trace of A⁻¹A counts the directions that the damping has spared.
    is_regular = (jnp.sum(direct * scaled) > n - 0.01) & (jnp.max(norm(direct)) < 1 / (8 * eps))
    return lax.cond(is_regular, lambda: direct / lengths[:, None], pseudoinverse)
