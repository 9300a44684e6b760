"""What a fit's `r_squared`, `aic` and `bic` need to know of its data.

A direct call works it out in NumPy, and so compiles nothing for it.
"""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jaxopt_course.api.measurements import Measurements
from jaxopt_course.tracing.flatten import PyTree, is_known


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Baseline:
    """The best constant, which is the model that a fit is compared with."""

    scatter: Any  # The sum of its squared residuals.
    count: Any  # Of the real data.
    constant: Any  # What −2·log L has besides twice the cost.
    sigma: Any = None  # These two take a fit's residuals back to the units of `scatter`.
    whitener: Any = None

    def goodness(self, residuals: Array) -> Array:
        """R², the count and the constant."""
        xp, (own, misfit) = _with_module((self, residuals))
        with np.errstate(all="ignore"), jax.numpy_dtype_promotion("standard"):
            misfit = misfit if own.whitener is None else xp.sum(own.whitener * misfit[None], axis=1)
            misfit = misfit if own.sigma is None else misfit * own.sigma
            unexplained = _square(xp, misfit) / xp.where(own.scatter > 0, own.scatter, np.nan)
            parts = xp.stack([1 - unexplained, own.count, own.constant])
        return jnp.asarray(parts.astype(jnp.finfo(residuals.dtype).dtype))


def baseline(data: Measurements, has_counts: bool, is_absolute: bool) -> Baseline:
    xp, (y, sigma, whitener, is_present) = _with_module(data[1:5])
    scipy_like = scipy if xp is np else jax.scipy  # Both import their parts when asked.
    with np.errstate(all="ignore"), jax.numpy_dtype_promotion("standard"):
        ones = xp.ones(y.shape, y.real.dtype) if is_present is None else 1.0 * is_present
        sigma = None if sigma is None else xp.broadcast_to(sigma, y.shape)
        parts, mean = 2 if y.dtype.kind == "c" else 1, y.sum() / ones.sum()
        count = parts * ones.sum()
        if has_counts:
            safe = xp.where(y > 0, y, 1)
            saturated = xp.sum(y * xp.log(safe) - y - scipy_like.special.gammaln(y + 1))
            return Baseline(2 * xp.sum(y * xp.log(safe / mean)), count, -2 * saturated)
        if not (is_absolute or data.sigma_x):
            return Baseline(_square(xp, ones * (y - mean)), count, 0 * count, sigma, whitener)

        spreads, y = xp.ones_like(ones) if sigma is None else sigma, y - mean * ones
        y, ones = y / spreads, ones / spreads
        if whitener is not None:
            y, ones = (
                scipy_like.linalg.solve_triangular(whitener, v, lower=True) for v in (y, ones)
            )
            spreads = xp.diagonal(whitener).real
        scatter = _square(xp, y - ones * xp.sum(xp.conj(ones) * y) / _square(xp, ones))
        constant = count * math.log(2 * math.pi) + 2 * parts * xp.sum(xp.log(spreads))
        return Baseline(scatter, count, constant)


def _square(xp: Any, values: Any) -> Any:
    return xp.sum((values * xp.conj(values)).real)


def _with_module(tree: PyTree) -> tuple[Any, PyTree]:
    """NumPy and its arrays if the values are known, and otherwise JAX."""
    return (np, jax.tree.map(np.asarray, tree)) if is_known(tree) else (jnp, tree)
