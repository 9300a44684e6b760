"""No search at all: the same multiple of the direction at every step."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.settings import require_between
from jaxopt_course.line_search.search import LineSearch, Sample, Search


@dataclass(frozen=True)
class FixedStep(LineSearch[None]):
    """x₊ = x + size·d, even if the cost rises. Only a trial that is not finite is halved.

    Args:
        size: The step size, or learning rate. Steepest descent converges if it is below 2/L,
            where L is the Hessian's largest eigenvalue.
    """

    size: float = 1.0
    descends: ClassVar[bool] = False

    def __post_init__(self) -> None:
        require_between("size", self.size, 0)

    def first_size(self, suggested: Array) -> Array:
        return jnp.asarray(self.size, suggested.dtype)

    def accepts(self, start: Sample, search: Search[None], trial: Sample, noise: Array) -> Array:
        return jnp.isfinite(trial.value)

    def retry(
        self, start: Sample, search: Search[None], trial: Sample, noise: Array
    ) -> Search[None]:
        return Search(trial.size / 2)
