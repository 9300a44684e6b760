"""What the three stages remember of a solve."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.point import ABSENT


class MinimumWatch(NamedTuple):
    start: Array
    start_size: Array
    start_value: Array
    extent: Array  # The largest magnitude that each component of x has had.
    obstacle: Array  # Minus infinity or NaN if such a value is in the way, and otherwise zero.
    model_is_level: Array | None  # For a fit: whether its Jacobian rules out a slope.

    lowest_optimality: Array  # The lowest since the cost last changed.
    idle: Array  # Accepted steps in a row that achieved nothing.
    rejected: Array  # Rejected trials in a row.

    rescues: Array
    lowest_value: Array  # The lowest cost at any earlier rescue.
    least_predicted: Array  # The least decrease that Newton's step predicted at any of them.
    was_singular: Array  # Whether the Hessian was singular at the last rescue.
    culprits: Array  # The unknowns to name in the message.
    units: Array = ABSENT  # For a cost with kinks: moves of the unknowns that change it equally.

    @classmethod
    def at(cls, x0: Array, has_residuals: bool) -> "MinimumWatch":
        unknown, zero, no = jnp.full((), jnp.inf, x0.dtype), jnp.int32(0), jnp.bool(False)
        return cls(
            start=x0,
            start_size=jnp.max(jnp.abs(x0)),
            start_value=unknown,
            extent=jnp.abs(x0),
            obstacle=jnp.zeros_like(unknown),
            model_is_level=no if has_residuals else None,
            lowest_optimality=unknown,
            idle=zero,
            rejected=zero,
            rescues=zero,
            lowest_value=unknown,
            least_predicted=unknown,
            was_singular=no,
            culprits=jnp.zeros(x0.shape, bool),
        )
