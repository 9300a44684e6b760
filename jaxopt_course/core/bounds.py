"""Bounds on the unknowns: as the user gives them, and as two flat vectors."""

from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_course.tracing.flatten import is_known


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Bounds:
    """lower ≤ x ≤ upper.

    Each side is a number, an array, or a pytree like x. A number stands for everything below its
    place in the tree. `None` or infinity leaves a side open.
    """

    lower: Any = None
    upper: Any = None


class Box(NamedTuple):
    lower: Array
    upper: Array

    @property
    def is_empty(self) -> Array:
        return ~jnp.all(self.lower <= self.upper)

    def pressed(self, x: Array, gradient: Array) -> Array:
        """−1 or +1 where the cost pushes x against its lower or upper bound, and otherwise 0."""
        up = (x >= self.upper) & (gradient < 0)
        down = ((x <= self.lower) & (gradient > 0)) | (self.lower == self.upper)
        return jnp.where(up, jnp.int32(1), -down.astype(jnp.int32))

    def holds(self, x: Array, projected_gradient: Array) -> Array:
        """Whether each unknown is at a bound, with no slope that leads away from it."""
        return ((x <= self.lower) | (x >= self.upper)) & (projected_gradient == 0)

    def split(self, x: Array, projected_gradient: Array, size: Array) -> tuple[Array, Array]:
        """Which unknowns a gradient step of this size leaves inside, and the others' step."""
        target = x - size * projected_gradient
        is_free = (self.lower < target) & (target < self.upper)
        return is_free, jnp.clip(target, *self) - x

    def inside(self, x: Array, margin: Array | float) -> Array:
        """x, kept this far from the bounds, or as far as a narrow box allows."""
        margin = jnp.minimum(margin, (self.upper - self.lower) / 4)
        return jnp.clip(x, self.lower + margin, self.upper - margin)

    def reach(self, x: Array, direction: Array) -> Array:
        """A multiple of `direction` just past the last at which the projected point still moves."""
        room = jnp.where(direction > 0, self.upper, self.lower) - x
        farthest = jnp.max(jnp.where(direction == 0, 0, room / direction))
        return jnp.where(farthest > 0, farthest * (1 + 8 * jnp.finfo(x.dtype).eps), jnp.inf)


class Fixed(NamedTuple):
    """Unknowns that are held at their start, as bounds that are equal."""

    mask: Array
    bounds: Box  # The user's.

    def box_at(self, start: Array) -> Box:
        """A start that is outside its bounds leaves the box empty."""
        xp: ModuleType = np if is_known(self, start) else jnp
        lower, upper = self.bounds
        return Box(
            xp.where(self.mask & (start >= lower), start, lower),
            xp.where(self.mask & (start <= upper), start, upper),
        )
