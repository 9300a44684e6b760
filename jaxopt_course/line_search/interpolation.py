"""Minima of the polynomials through two samples.

The samples sit at u = 0 and u = 1, with slopes per unit of u and a difference in value of `rise`.
"""

import jax.numpy as jnp
from jax import Array


def quadratic_minimum(slope: Array, rise: Array) -> Array:
    """The vertex of slope·u + (rise − slope)·u²."""
    return slope / (2 * (slope - rise))


def cubic_minimum(slope: Array, end_slope: Array, rise: Array) -> Array:
    """The local minimum of slope·u + b·u² + a·u³. NaN or infinite if it has none."""
    unit = jnp.maximum(jnp.abs(slope), jnp.maximum(jnp.abs(end_slope), jnp.abs(rise)))
    slope, end_slope, rise = slope / unit, end_slope / unit, rise / unit
    a = slope + end_slope - 2 * rise
    b = 3 * rise - 2 * slope - end_slope
    root = jnp.sqrt(b * b - 3 * a * slope)
    # Two forms of the same zero of the derivative. Each avoids cancellation for one sign of b.
    return jnp.where(b >= 0, -slope, root - b) / jnp.where(b >= 0, b + root, 3 * a)
