"""Trisection: evaluate at one third and at two thirds, and drop the third beyond the higher.

Two evaluations shrink the bracket by 2/3.
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.trees import select
from jaxopt_course.univariate.bracket import Bracket, BracketMethod, Sample


@dataclass(frozen=True)
class Trisection(BracketMethod[Sample]):
    """Its memory is the sample at one third, with a value of NaN until that is evaluated."""

    def first_memory(self, bracket: Bracket) -> Sample:
        return Sample(bracket.low.x, jnp.full_like(bracket.width, jnp.nan))

    def choose(self, bracket: Bracket, memory: Sample, shortest: Array) -> tuple[Array, Sample]:
        third = bracket.width / 3
        return jnp.where(
            jnp.isnan(memory.value), bracket.low.x + third, bracket.high.x - third
        ), memory

    def update(self, bracket: Bracket, memory: Sample, trial: Sample) -> tuple[Bracket, Sample]:
        low, best, high = bracket
        left, right = memory, trial
        best = select(trial.value < best.value, trial, best)
        # If the cost has several minima, the part that holds the best point is the one to keep.
        drops_left = (best.x > right.x) | ((left.value > right.value) & (best.x >= left.x))
        cut = select(drops_left, Bracket(left, best, high), Bracket(low, best, right))
        waiting = Bracket(low, best, high), trial
        return select(jnp.isnan(left.value), waiting, (cut, self.first_memory(cut)))

    def _retries_ties(self, is_open: Array) -> Array:
        """Inside a bracket the trials do not depend on the best point, and may fall beside it."""
        return is_open
