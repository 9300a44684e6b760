"""The filter line search of Wächter and Biegler, with their constants.

A trial is judged by two numbers, its infeasibility θ and its barrier cost φ. It must improve one
of them, and must not be worse in both than any pair that the filter has kept. Close to
feasibility, a step that promises a lower φ has to deliver it (Armijo's condition).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.trees import select, with_row

# The filter keeps this many pairs, and then overwrites the oldest.
CAPACITY = 16
# The margins by which θ and φ must improve, as shares of θ, and Armijo's share.
MARGIN_THETA, MARGIN_PHI, ARMIJO = 1e-5, 1e-8, 1e-8
# Armijo's condition applies if α·(−φ′)^2.3 > θ^1.1.
POWER_PHI, POWER_THETA = 2.3, 1.1
# θ may grow to this multiple of its first value (or of one), and is small below the inverse.
RANGE = 1e4
# However much a step lowers θ, it may not raise φ by more than this multiple of φ (or of one).
LARGEST_RISE = 1e5


class Merit(NamedTuple):
    theta: Array
    phi: Array


class Filter(NamedTuple):
    thetas: Array
    phis: Array
    total: Array
    unit: Array  # Of θ.

    @classmethod
    def empty(cls, unit: Array) -> "Filter":
        endless = jnp.full(CAPACITY, jnp.inf, unit.dtype)
        return cls(endless, endless, jnp.int32(0), unit)

    def judge(
        self, old: Merit, new: Merit, size: Array, slope: Array, noise: Array
    ) -> tuple[Array, "Filter"]:
        """Whether to accept a step of this size along a direction on which φ has this slope."""
        is_barred = jnp.any((new.theta > self.thetas) & (new.phi > self.phis + noise))
        is_barred |= ~(new.theta < RANGE * self.unit) | ~jnp.isfinite(new.phi)
        is_barred |= new.phi - old.phi > LARGEST_RISE * jnp.maximum(jnp.abs(old.phi), 1)
        promises = (slope < 0) & (size * jnp.abs(slope) ** POWER_PHI > old.theta**POWER_THETA)
        delivers = new.phi <= old.phi + ARMIJO * size * slope + noise
        corner = Merit((1 - MARGIN_THETA) * old.theta, old.phi - MARGIN_PHI * old.theta)
        improves = (new.theta <= corner.theta) | (new.phi <= corner.phi + noise)
        is_close = old.theta <= self.unit / RANGE
        accepted = ~is_barred & jnp.where(promises & is_close, delivers, improves)

        slot = self.total % CAPACITY
        thetas, phis = (
            with_row(self.thetas, slot, corner.theta),
            with_row(self.phis, slot, corner.phi),
        )
        larger = Filter(thetas, phis, self.total + 1, self.unit)
        return accepted, select(accepted & ~(promises & delivers), larger, self)
