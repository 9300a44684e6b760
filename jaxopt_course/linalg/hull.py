"""The shortest vector in the convex hull of a changing set, by Wolfe's method."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.core.tolerances import LOOSE, SETTLED
from jaxopt_course.core.trees import with_row
from jaxopt_course.linalg.products import combine, norm
from jaxopt_course.linalg.qr import damped_least_squares


class Hull(NamedTuple):
    """At most n + 1 vectors have a weight, so there is always a spare row."""

    vectors: Array
    weights: Array

    @classmethod
    def of(cls, vector: Array) -> "Hull":
        weights = (jnp.arange(vector.size + 2) == 0).astype(vector.dtype)
        return cls(jnp.outer(weights, vector), weights)

    @property
    def shortest(self) -> Array:
        return combine(self.weights, self.vectors)

    @property
    def spare(self) -> Array:
        return jnp.argmin(self.weights)

    def orthogonal_part(self, vector: Array) -> Array:
        """What is left of the vector after its part along those that have a weight."""
        used = jnp.where(self.weights[:, None] > 0, self.vectors, 0)
        damping = jnp.full_like(self.weights, LOOSE(jnp.finfo(vector.dtype).eps))
        return vector - combine(damped_least_squares(used, vector, damping), used)

    def including(self, vector: Array) -> "Hull":
        """The vectors should be of about unit length."""
        spare, eps = self.spare, jnp.finfo(vector.dtype).eps
        vectors = with_row(self.vectors, spare, vector)
        columns = jnp.pad(vectors, ((0, 0), (0, 1)), constant_values=1)
        last = (jnp.arange(vector.size + 1) == vector.size).astype(vector.dtype)

        # Aim at the shortest affine combination. A weight that reaches zero on the way drops out.
        def approach(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            _, weights, is_used = carry
            used = jnp.where(is_used[:, None], columns, 0)
            aim = damped_least_squares(
                used, last, jnp.where(is_used, 16 * eps, jnp.ones_like(weights))
            )
            aim = jnp.where(is_used, aim / jnp.sum(aim), 0)
            shares = jnp.where(is_used & (aim < 0), weights / (weights - aim), jnp.inf)
            share = jnp.minimum(jnp.min(shares), 1)
            weights = jnp.where(shares <= share, 0, weights + share * (aim - weights))
            return share < 1, weights, weights > 0

        is_used = (self.weights > 0) | (jnp.arange(len(vectors)) == spare)
        # A copy stays out, since it would share a weight and fill the spare row.
        gaps = norm(self.vectors - vector[None, :])
        is_new = jnp.all((gaps > SETTLED * eps * norm(vector)) | (self.weights == 0))
        start = is_new, self.weights, is_used
        return Hull(vectors, lax.while_loop(lambda carry: carry[0], approach, start)[1])
