"""Armijo's rule: shorten the step until the cost falls by enough."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.settings import require_between
from jaxopt_course.line_search.search import LineSearch, Sample, Search, decreases_enough


@dataclass(frozen=True, kw_only=True)
class Backtracking(LineSearch[None]):
    """Accept the first of t, shrink·t, shrink²·t, ... with φ(t) ≤ φ(0) + c·t·φ′(0).

    Args:
        sufficient_decrease: c, the share of the linear prediction that a step must achieve.
        shrink: The factor applied to a rejected step.
    """

    sufficient_decrease: float = 1e-4
    shrink: float = 0.5

    def __post_init__(self) -> None:
        require_between("sufficient_decrease", self.sufficient_decrease, 0, 1)
        require_between("shrink", self.shrink, 0, 1)

    def accepts(self, start: Sample, search: Search[None], trial: Sample, noise: Array) -> Array:
        return decreases_enough(start, trial, self.sufficient_decrease, noise)

    def retry(
        self, start: Sample, search: Search[None], trial: Sample, noise: Array
    ) -> Search[None]:
        return Search(trial.size * jnp.asarray(self.shrink, trial.size.dtype))
