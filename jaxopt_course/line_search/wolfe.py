"""The strong Wolfe conditions: a step that lowers the cost enough and flattens it enough."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.settings import require_between
from jaxopt_course.line_search.bracketing import BracketingSearch
from jaxopt_course.line_search.search import Sample, decreases_enough


@dataclass(frozen=True, kw_only=True)
class StrongWolfe(BracketingSearch):
    """Find t with φ(t) ≤ φ(0) + c₁·t·φ′(0) and |φ′(t)| ≤ c₂·|φ′(0)|.

    Args:
        sufficient_decrease: c₁.
        curvature: c₂. A loose 0.9 suits Newton and quasi-Newton steps; conjugate gradients
            needs less than 0.5.
    """

    sufficient_decrease: float = 1e-4
    curvature: float = 0.9
    max_inner_trials: ClassVar[int] = 12

    def __post_init__(self) -> None:
        require_between("sufficient_decrease", self.sufficient_decrease, 0, 1)
        require_between("curvature", self.curvature, 0, 1)
        if self.curvature <= self.sufficient_decrease:
            raise ValueError("`curvature` must be larger than `sufficient_decrease`.")

    def is_low(self, start: Sample, trial: Sample, noise: Array) -> Array:
        return decreases_enough(start, trial, self.sufficient_decrease, noise)

    def is_flat(self, start: Sample, trial: Sample) -> Array:
        return jnp.abs(trial.slope) <= self.curvature * jnp.abs(start.slope)
