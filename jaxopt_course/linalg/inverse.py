"""The inverse of a square matrix that may be singular or badly scaled."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.core.rarely import rarely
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

    def is_regular(inverse: Array) -> Array:
        """The trace of A⁻¹A counts the directions that the damping has spared."""
        trace = jnp.sum(inverse * columns / lengths[:, None])
        return (trace > n - 0.01) & (jnp.max(norm(inverse)) < 1 / (8 * eps))

    if n > LARGEST_PLAIN:
        direct = jnp.linalg.inv(columns.T / lengths[None, :])
        pseudoinverse = partial(jnp.linalg.pinv, columns.T, cutoff)
        return rarely(~is_regular(direct), pseudoinverse, direct / lengths[:, None])

    # A singular matrix gets a second attempt, with one scale for all columns and more damping.
    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        is_first = carry[1]
        scale = jnp.where(is_first, lengths, jnp.max(lengths))[:, None]
        damping = jnp.full(n, jnp.where(is_first, 4 * eps, cutoff**0.5), columns.dtype)
        solve = partial(damped_least_squares, columns / scale, damping=damping)
        inverse = jax.vmap(solve, out_axes=1)(jnp.eye(n, dtype=columns.dtype))
        return is_first & ~is_regular(inverse), jnp.bool(False), inverse / scale

    yes = jnp.bool(True)
    return lax.while_loop(lambda carry: carry[0], attempt, (yes, yes, columns))[2]
