"""The strong Wolfe conditions: a step that lowers the cost enough and flattens it enough.

The search keeps `low`, the best sample so far, and `high`, a sample such that an acceptable
step lies between the two. It strides outward until it has a `high`, and then closes in by
interpolation (Nocedal and Wright, Numerical Optimization, section 3.5).
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.settings import require_between
from jaxopt_course.core.trees import select
from jaxopt_course.line_search.interpolation import cubic_minimum, quadratic_minimum
from jaxopt_course.line_search.search import LineSearch, Sample, Search, decreases_enough, rise

# An outward stride is between these multiples of the one before.
SHORTEST_STRIDE, LONGEST_STRIDE = 1.1, 5.0
# An inner trial keeps to this part of the way from `low` to `high`, so the bracket must shrink.
NEAREST, FARTHEST = 0.02, 0.9
# How far to go toward a `high` that is not finite.
TOWARD_UNKNOWN = 0.25


class Bracket(NamedTuple):
    low: Sample
    high: Sample  # Its size is infinite until there is one.
    inner_trials: Array


@dataclass(frozen=True, kw_only=True)
class StrongWolfe(LineSearch):
    """Find t with φ(t) ≤ φ(0) + c₁·t·φ′(0) and |φ′(t)| ≤ c₂·|φ′(0)|.

    Args:
        sufficient_decrease: c₁.
        curvature: c₂. A loose 0.9 suits Newton and quasi-Newton steps; conjugate gradients
            needs less than 0.5.
    """

    sufficient_decrease: float = 1e-4
    curvature: float = 0.9

    def __post_init__(self) -> None:
        require_between("sufficient_decrease", self.sufficient_decrease, 0, 1)
        require_between("curvature", self.curvature, 0, 1)
        if self.curvature <= self.sufficient_decrease:
            raise ValueError("`curvature` must be larger than `sufficient_decrease`.")

    def init(self, start: Sample) -> Search:
        return open_bracket(start)

    def step(self, start: Sample, search: Search, trial: Sample, noise: Array) -> Search:
        lower = decreases_enough(start, trial, self.sufficient_decrease, noise)
        flat = jnp.abs(trial.slope) <= self.curvature * jnp.abs(start.slope)
        return narrow_bracket(search.memory, trial, lower, flat, noise, max_inner_trials=12)


def open_bracket(start: Sample) -> Search:
    beyond = start._replace(size=jnp.full_like(start.size, jnp.inf))
    return Search(jnp.ones_like(start.size), jnp.bool(False), Bracket(start, beyond, jnp.int32(0)))


def narrow_bracket(
    bracket: Bracket, trial: Sample, lower: Array, flat: Array, noise: Array, max_inner_trials: int
) -> Search:
    """Accept a trial that is `lower` and `flat`; otherwise take it in and choose the next.

    At a kink no step is flat. After `max_inner_trials` the search settles for its lowest sample.
    """
    previous = bracket.low
    is_best = lower & (rise(previous, trial, noise) <= 0)
    overshot = trial.slope * jnp.sign(bracket.high.size - previous.size) >= 0
    low = select(is_best, trial, previous)
    high = select(is_best, select(overshot, previous, bracket.high), trial)

    is_closed = jnp.isfinite(high.size)
    near, far = select(is_closed, (low, high), (previous, trial))
    size = near.size + _fraction(near, far, is_closed, noise) * (far.size - near.size)

    inner_trials = bracket.inner_trials + is_closed.astype(jnp.int32)
    settles = (low.size > 0) & ((inner_trials > max_inner_trials) | (size == low.size))
    accepted = (is_best & flat) | (settles & (trial.size == low.size))
    return Search(jnp.where(settles, low.size, size), accepted, Bracket(low, high, inner_trials))


def _fraction(near: Sample, far: Sample, is_closed: Array, noise: Array) -> Array:
    """Where to try next, with `near` at 0 and `far` at 1."""
    width, climb = far.size - near.size, rise(near, far, noise)
    cubic = cubic_minimum(near.slope * width, far.slope * width, climb)
    outward = jnp.clip(jnp.where(cubic > 1, cubic, jnp.inf), SHORTEST_STRIDE, LONGEST_STRIDE)
    # Against a steep wall the cubic overshoots and the parabola undershoots (Moré and Thuente).
    parabola = quadratic_minimum(near.slope * width, climb)
    inward = jnp.where((climb > 0) & (parabola < cubic), (cubic + parabola) / 2, cubic)
    inward = jnp.clip(jnp.where(inward >= 0, inward, TOWARD_UNKNOWN), NEAREST, FARTHEST)
    return jnp.where(is_closed, inward, outward)
