"""Counts y with expected values μ. Half their deviance is Σ μ − y + y·log(y/μ).

Its gradient is Σ (μ − y)/μ·∇μ, so the methods see the residuals μ − y with weights 1/μ. Their steps
are then Fisher's scoring.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.tolerances import HALF_DIGITS
from jaxopt_course.tracing.output import Output, Weighting


@jax.jit  # So that it is not traced again on every call.
def weigh_counts(expected: Array, counts: Array, is_present: Array | bool) -> Output:
    """The residuals that the result shows are the signed roots of each bin's deviance."""
    is_empty = counts == 0
    # In an empty bin the weight cancels the residual, so a shift in both changes no gradient. It
    # lets μ reach zero, or a rounding error below.
    shifted = jnp.where(is_empty, expected + HALF_DIGITS(jnp.finfo(expected.dtype).eps), expected)
    is_counted = ~is_empty & is_present
    y, mu = jnp.where(is_counted, counts, 1), jnp.where(is_counted, expected, 1)
    excess = (mu - y) / y
    is_near = jnp.abs(excess) < 0.5
    log_ratio = jnp.where(is_near, jnp.log1p(jnp.where(is_near, excess, 0)), jnp.log(mu / y))
    costs = jnp.where(is_empty, expected, y * (excess - log_ratio))
    costs = jnp.where(is_present, jnp.where((shifted > 0) & (counts >= 0), costs, jnp.nan), 0)

    is_zero = costs <= 0
    roots = jnp.where(is_zero, 0, jnp.sqrt(2 * jnp.where(is_zero, 1, costs)))
    weights = jnp.ravel(1 / jnp.where(is_present, shifted, 1))
    vector = jnp.ravel(jnp.where(is_present, shifted - counts, 0))
    signed = jnp.sign(expected - counts) * roots
    return Output(vector, jnp.sum(costs), Weighting(weights, weights), residuals=signed)
