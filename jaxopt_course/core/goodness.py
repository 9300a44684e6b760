"""How well a model fits, for comparing it with another on the same data.

Akaike's and Schwarz's criteria are −2·log L plus a charge for each free parameter. If the size of
the errors comes from the scatter, −2·log L is N·log(χ²/N) up to a constant, which is lmfit's form.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_course.core.spread import Hold
from jaxopt_course.tracing.flatten import PyTree, is_known

if TYPE_CHECKING:
    from jaxopt_course.core.result import Result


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
        xp, (own, misfit) = with_module((self, residuals))
        with np.errstate(all="ignore"), jax.numpy_dtype_promotion("standard"):
            misfit = misfit if own.whitener is None else xp.sum(own.whitener * misfit[None], axis=1)
            misfit = misfit if own.sigma is None else misfit * own.sigma
            unexplained = squared_norm(xp, misfit) / xp.where(own.scatter > 0, own.scatter, np.nan)
            parts = xp.stack([1 - unexplained, own.count, own.constant])
        return _as_jax(parts.astype(jnp.finfo(residuals.dtype).dtype))


def squared_norm(xp: Any, values: Any) -> Any:
    return xp.sum((values * xp.conj(values)).real)


def with_module(tree: PyTree) -> tuple[Any, PyTree]:
    """NumPy and its arrays if the values are known, and otherwise JAX."""
    return (np, jax.tree.map(np.asarray, tree)) if is_known(tree) else (jnp, tree)


def r_squared(result: "Result") -> Any:
    goodness = with_module(result._goodness)[1]
    return None if goodness is None else _as_jax(goodness[..., 0])


def information_criterion(result: "Result", is_bayesian: bool) -> Any:
    """None without errors, and Schwarz's also without data to count."""
    if result._spread is None or (is_bayesian and result.residuals is None):
        return None
    parts = result.fun, result._spread.freedom, result._spread.held, result._goodness
    xp, (fun, freedom, held, goodness) = with_module(parts)
    count, constant = _size(result, result.residuals), 0
    if goodness is not None:
        count, constant = goodness[..., 1], goodness[..., 2]
    free = xp.sum(held != Hold.FIXED, axis=-1).astype(fun.dtype)
    free -= _size(result, result.multipliers and result.multipliers.eq)
    with np.errstate(all="ignore"):
        is_known_noise, count = freedom == np.inf, xp.asarray(count, fun.dtype)
        mean_square = xp.where(is_known_noise, 1, 2 * fun / xp.maximum(count, 1))
        misfit = xp.where(is_known_noise, 2 * fun + constant, count * xp.log(mean_square))
        return _as_jax(misfit + free * (xp.log(count) if is_bayesian else 2))


def _as_jax(values: Any) -> Array:
    """`jnp.asarray` would compile a program to convert a NumPy array."""
    return jax.device_put(values) if is_known(values) else values


def _size(result: "Result", tree: Any) -> int:
    """How many real numbers it holds for each solve."""
    sizes = (v.size * (2 if v.dtype.kind == "c" else 1) for v in jax.tree.leaves(tree))
    return sum(sizes) // max(result.status.size, 1)
