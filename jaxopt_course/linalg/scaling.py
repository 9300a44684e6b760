"""Units for a symmetric operator that is known only by its products."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.linalg.generic import generic_vector
from jaxopt_course.linalg.products import positive_or

ROUNDS, PRODUCTS_PER_ROUND = 3, 3


def estimate_scale(apply: Callable[[Array], Array], like: Array) -> Array:
    """Units in which the operator's rows have about unit length.

    The length of a row is estimated by its products with a few generic vectors (Ruiz's scaling,
    as Bradley and Murray apply it to an operator).
    """

    def refine(round_: Array, scale: Array) -> Array:
        def add_product(k: Array, total: Array) -> Array:
            probe = generic_vector(like, 1 + k + PRODUCTS_PER_ROUND * round_)
            return total + jnp.abs(apply(probe / scale) / scale) / PRODUCTS_PER_ROUND

        lengths = lax.fori_loop(0, PRODUCTS_PER_ROUND, add_product, jnp.zeros_like(like))
        return scale * jnp.sqrt(positive_or(lengths, positive_or(jnp.max(lengths), 1)))

    return lax.fori_loop(0, ROUNDS, refine, jnp.ones_like(like))
