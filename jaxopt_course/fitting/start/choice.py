"""Choosing among the fits that a search has found, and noticing a rival."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_course.fitting.start.chains import SAME
from jaxopt_course.linalg.products import dot, positive_or

# A fit is about as good if its χ² is no more than this higher.
ABOUT_AS_GOOD = 4
# Within one basin, two curves are as far apart in χ² as their χ² differ. A rival is so many times
# further, and by this much more.
FURTHER, CLEARLY = 4, 2
# The weight of the parameters' order, beside that of their size.
ORDER = 0.1


def simplest_of_best(
    ends: Array, costs: Array, between: Array, floor: Array, is_linear: np.ndarray
) -> Array:
    """Signs, phases and aliased frequencies give equal fits.

    Of those it takes the curves that stay nearest to the data `between` the points. Then it
    prefers positive parameters, then small ones, and then like terms in rising order.
    """
    is_best = costs <= (1 + SAME) * jnp.min(costs) + floor
    roughness = jnp.where(is_best, jnp.sum(between**2, axis=1), jnp.inf)
    is_best &= ~(roughness > 1.1 * jnp.min(roughness) + floor)
    sizes = jnp.abs(ends) / positive_or(jnp.max(jnp.abs(ends) * is_best[:, None], axis=0), 1)[None]
    order = dot(sizes, jnp.asarray(~is_linear * np.linspace(0, ORDER, len(is_linear)), sizes.dtype))
    penalty = jnp.sum(ends < 0, axis=1) + jnp.mean(sizes, axis=1) - order / len(is_linear)
    return jnp.argmin(jnp.where(is_best, penalty, jnp.inf))


def rival(ends: Array, costs: Array, distances: Array, best: Array, variance: Array) -> Array:
    """The best fit with a clearly different curve, if that is about as good, and otherwise NaN.

    `distances` are the sums of squares between each curve and the best.
    """
    excess = 2 * jnp.maximum(costs - costs[best], 0) / variance
    is_rival = (excess <= ABOUT_AS_GOOD) & (distances / variance > FURTHER * excess + CLEARLY)
    other = ends[jnp.argmin(jnp.where(is_rival, costs, jnp.inf))]
    return jnp.where(jnp.any(is_rival), other, jnp.nan)
