"""The weak Wolfe conditions, which a step across a kink can meet.

Interpolation would aim at the kink itself, and a step that ends there teaches BFGS nothing of the
far side. So the step size is only doubled and bisected (Lewis and Overton).
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxopt_course.line_search.bracketing import LONGEST_STEP
from jaxopt_course.line_search.search import LineSearch, Sample, Search, decreases_enough

SUFFICIENT_DECREASE, CURVATURE = 1e-4, 0.5
# A bracket this narrow holds a jump, or the edge of the cost's domain.
NARROWEST = 1e-6

Sizes = tuple[Array, Array]  # One that is too short, and one that is too long.


@dataclass(frozen=True)
class WeakWolfe(LineSearch[Sizes]):
    """Find t with φ(t) ≤ φ(0) + c₁·t·φ′(0) and φ′(t) ≥ c₂·φ′(0), however steep the far side."""

    def init(self, start: Sample) -> Search[Sizes]:
        one = jnp.ones_like(start.size)
        return Search(one, (0 * one, jnp.inf * one))

    def accepts(self, start: Sample, search: Search[Sizes], trial: Sample, noise: Array) -> Array:
        short, long = search.memory
        is_final = (trial.size > LONGEST_STEP) | (long - short < NARROWEST * short)
        is_flat = trial.slope >= CURVATURE * start.slope
        return decreases_enough(start, trial, SUFFICIENT_DECREASE, noise) & (is_flat | is_final)

    def retry(
        self, start: Sample, search: Search[Sizes], trial: Sample, noise: Array
    ) -> Search[Sizes]:
        is_short = decreases_enough(start, trial, SUFFICIENT_DECREASE, noise)
        short = jnp.where(is_short, trial.size, search.memory[0])
        long = jnp.where(is_short, search.memory[1], trial.size)
        return Search(jnp.where(long < jnp.inf, (short + long) / 2, 2 * short), (short, long))
