"""What a fit's `r_squared`, `aic` and `bic` need to know of its data.

A direct call works it out in NumPy, and so compiles nothing for it.
"""

import math

import jax
import numpy as np
import scipy

from jaxopt_course.api.measurements import Measurements
from jaxopt_course.core.goodness import Baseline, squared_norm, with_module


def baseline(data: Measurements, has_counts: bool, is_absolute: bool) -> Baseline:
    xp, (y, sigma, whitener, is_present) = with_module(data[1:5])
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
            return Baseline(squared_norm(xp, ones * (y - mean)), count, 0 * count, sigma, whitener)

        spreads, y = xp.ones_like(ones) if sigma is None else sigma, y - mean * ones
        y, ones = y / spreads, ones / spreads
        if whitener is not None:
            y, ones = (
                scipy_like.linalg.solve_triangular(whitener, v, lower=True) for v in (y, ones)
            )
            spreads = xp.diagonal(whitener).real
        scatter = squared_norm(xp, y - ones * xp.sum(xp.conj(ones) * y) / squared_norm(xp, ones))
        constant = count * math.log(2 * math.pi) + 2 * parts * xp.sum(xp.log(spreads))
        return Baseline(scatter, count, constant)
