"""What a line search is: a rule that sees φ(t) = f(x + t·d) one sample at a time."""

from abc import ABC, abstractmethod
from typing import ClassVar, Generic, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.method import M
from jaxopt_course.core.point import ABSENT, resolved_change


class Sample(NamedTuple):
    """φ and its slope at t = `size`. A trial that was not finite has an infinite value."""

    size: Array
    value: Array
    slope: Array


class Search(NamedTuple, Generic[M]):
    size: Array  # The step size to try next.
    memory: M = ABSENT


class LineSearch(ABC, Generic[M]):
    """Step sizes are multiples of the first trial, so every search starts at t = 1."""

    descends: ClassVar[bool] = True

    def first_size(self, suggested: Array) -> Array:
        """The multiple of the method's direction to try first."""
        return suggested

    def init(self, start: Sample) -> Search[M]:
        return Search(jnp.ones_like(start.size))

    @abstractmethod
    def accepts(self, start: Sample, search: Search[M], trial: Sample, noise: Array) -> Array:
        """Whether the trial ends the search. Values closer than `noise` cannot be told apart."""

    @abstractmethod
    def retry(self, start: Sample, search: Search[M], trial: Sample, noise: Array) -> Search[M]:
        """The next size to try, after a trial that was not accepted."""


def rise(first: Sample, second: Sample, noise: Array) -> Array:
    """φ(second) − φ(first)."""
    mean_slope = (first.slope + second.slope) / 2 * (second.size - first.size)
    return resolved_change(second.value - first.value, mean_slope, noise)


def decreases_enough(start: Sample, trial: Sample, share: float, noise: Array) -> Array:
    """Armijo's condition: φ(t) − φ(0) ≤ share·t·φ′(0)."""
    return rise(start, trial, noise) <= share * trial.size * start.slope
