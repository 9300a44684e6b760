"""A point together with what one evaluation says about it."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

# The default of a field that only some kinds of problem fill in. Their methods may rely on it.
ABSENT: Any = None


class LinearModel(Protocol):
    """What a fit keeps of its residuals r and their Jacobian J, to predict r + Jp."""

    @property
    def lengths(self) -> Array:
        """The lengths of the columns of J."""


class Point(NamedTuple):
    """An evaluated point."""

    x: Array
    value: Array
    gradient: Array  # Empty for a method that uses no derivatives.
    optimality: Array  # What `tol` bounds.
    noise: Array  # Values that differ by less than this are equal but for rounding.
    dual: Array = ABSENT  # The multipliers, for a problem with constraints.
    output: Array = ABSENT  # The values of a map, of equations, of constraints or of a penalty.
    jacobian: Any = ABSENT  # That of the constraints: a `Matrix`, which `linalg` defines.
    model: LinearModel = ABSENT
    unprojected: Array = ABSENT  # The gradient, with its components that press on a bound.

    @property
    def bare(self) -> "Point":
        """Without the parts that only a running method reads."""
        return self._replace(output=ABSENT, jacobian=ABSENT, model=ABSENT, unprojected=ABSENT)

    @property
    def unknowns(self) -> Array:
        return self.x if self.dual is None else jnp.concatenate([self.x, self.dual])

    @property
    def blank(self) -> "Point":
        return self._replace(value=jnp.full_like(self.value, jnp.inf))

    @property
    def is_blank(self) -> Array:
        """Whether it only stands in for a start that has not been evaluated yet."""
        return self.value == jnp.inf

    @property
    def is_finite(self) -> Array:
        return jnp.isfinite(self.value) & jnp.isfinite(self.optimality)

    def meets(self, tol: Array | float | None) -> Array:
        """With no `tol`, only an optimality of exactly zero does."""
        return self.optimality <= (0 if tol is None else tol)

    @property
    def is_bad_start(self) -> Array:
        return ~(self.is_finite & jnp.all(jnp.isfinite(self.x)))


def largest_magnitude(vector: Array) -> Array:
    """The infinity norm. It is never finite if an entry is not, which `max` does not promise."""
    return jnp.max(jnp.where(jnp.isnan(vector), jnp.inf, jnp.abs(vector)), initial=0)


def resolved_change(difference: Array, mean_slope: Array, noise: Array) -> Array:
    """The change in the cost over a step, even where rounding hides it.

    Near a minimum the values agree to the last digit long before the gradient vanishes. The
    trapezoid rule on the slopes at the step's two ends is then far more accurate than the
    difference of the values (Hager and Zhang's approximate Wolfe conditions).
    """
    agrees = jnp.minimum(jnp.abs(difference), jnp.abs(difference - mean_slope)) <= noise
    return jnp.where(agrees, mean_slope, difference)


def decrease(old: Point, new: Point) -> Array:
    """How far the cost falls from `old` to `new`, or minus infinity if `new` is not finite."""
    mean_slope = jnp.sum((old.gradient + new.gradient) * (new.x - old.x)) / 2
    change = resolved_change(new.value - old.value, mean_slope, old.noise)
    return jnp.where(new.is_finite, -change, -jnp.inf)
