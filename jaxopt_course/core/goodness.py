"""How well a model fits, for comparing it with another on the same data.

Akaike's and Schwarz's criteria are −2·log L plus a charge for each free parameter. If the size of
the errors comes from the scatter, −2·log L is N·log(χ²/N) up to a constant, which is lmfit's form.
"""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_course.core.spread import Hold
from jaxopt_course.tracing.flatten import is_known

if TYPE_CHECKING:
    from jaxopt_course.core.result import Result


def r_squared(result: "Result") -> Any:
    return None if result._goodness is None else result._goodness[..., 0]


def information_criterion(result: "Result", is_bayesian: bool) -> Any:
    """None without errors, and Schwarz's also without data to count."""
    if result._spread is None or (is_bayesian and result.residuals is None):
        return None
    parts = result.fun, result._spread.freedom, result._spread.held, result._goodness
    xp: Any = np if is_known(parts) else jnp
    fun, freedom, held, goodness = jax.tree.map(xp.asarray, parts)
    count, constant = _size(result, result.residuals), 0
    if goodness is not None:
        count, constant = goodness[..., 1], goodness[..., 2]
    free = xp.sum(held != Hold.FIXED, axis=-1).astype(fun.dtype)
    free -= _size(result, result.multipliers and result.multipliers.eq)
    with np.errstate(all="ignore"):
        is_known_noise, count = freedom == np.inf, xp.asarray(count, fun.dtype)
        mean_square = xp.where(is_known_noise, 1, 2 * fun / xp.maximum(count, 1))
        misfit = xp.where(is_known_noise, 2 * fun + constant, count * xp.log(mean_square))
        return jnp.asarray(misfit + free * (xp.log(count) if is_bayesian else 2))


def _size(result: "Result", tree: Any) -> int:
    """How many real numbers it holds for each solve."""
    sizes = (v.size * (2 if v.dtype.kind == "c" else 1) for v in jax.tree.leaves(tree))
    return sum(sizes) // max(result.status.size, 1)
