"""Terms that are added to a cost, and handled by their proximal maps.

The map of g is prox(v, t) = argmin g(x) + ‖x − v‖²/2t.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_course.linalg.singular_values import shrink_singular_values
from jaxopt_course.tracing.flatten import PyTree


@dataclass(frozen=True, eq=False)
class Penalty:
    """Your own convex term.

    Args:
        value: `value(x)` is the term, for x with the structure of the start.
        prox: `prox(x, step)` is the u that minimises value(u) + ‖u − x‖² / (2·step).
    """

    value: Callable[[PyTree], Any]
    prox: Callable[[PyTree, Array], PyTree]


class Weighted(ABC):
    """A sum over the leaves of x. Each weight is a number or a pytree prefix of x."""

    # Whether each unknown has a term of its own. It can then have its own step, and bounds.
    is_separable: ClassVar[bool] = False
    weight_names: ClassVar[tuple[str, ...]] = ("weight",)

    def weight_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """The shape to which a leaf's weights are broadcast."""
        return shape

    @abstractmethod
    def value(self, leaf: Array, *weights: Array) -> Array: ...

    @abstractmethod
    def prox(self, leaf: Array, step: Array, *weights: Array) -> Array: ...


def _shrunk(values: Array, lengths: Array, by: Array) -> Array:
    """Each is shortened, to exactly zero if it is short enough."""
    is_kept = lengths > by
    shorter = values - values / jnp.where(is_kept, lengths, 1) * by
    return jnp.where(by == 0, values, jnp.where(is_kept, shorter, 0))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class L1(Weighted):
    """Σ weight·|x|, which makes some unknowns exactly zero (the lasso).

    Args:
        weight: A number, or a pytree prefix of x. Zero leaves an unknown alone. It may be traced.
    """

    weight: PyTree
    is_separable: ClassVar[bool] = True

    def value(self, leaf: Array, *weights: Array) -> Array:
        return jnp.sum(weights[0] * jnp.abs(leaf))

    def prox(self, leaf: Array, step: Array, *weights: Array) -> Array:
        return _shrunk(leaf, jnp.abs(leaf), step * weights[0])


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class ElasticNet(Weighted):
    """Σ l1·|x| + ½·l2·|x|², with weights as for `L1`."""

    l1: PyTree
    l2: PyTree
    is_separable: ClassVar[bool] = True
    weight_names: ClassVar[tuple[str, ...]] = ("l1", "l2")

    def value(self, leaf: Array, *weights: Array) -> Array:
        return jnp.sum(weights[0] * jnp.abs(leaf) + weights[1] / 2 * jnp.abs(leaf) ** 2)

    def prox(self, leaf: Array, step: Array, *weights: Array) -> Array:
        return _shrunk(leaf, jnp.abs(leaf), step * weights[0]) / (1 + step * weights[1])


@dataclass(frozen=True, eq=False)
class GroupL1(Weighted):
    """Σ weight·‖group‖, which makes whole groups exactly zero.

    Args:
        weight: As for `L1`. An array has one entry for each group.
        axis: Each group lies along this axis of a leaf, so by default it is a row.
    """

    weight: PyTree
    axis: int = -1

    def weight_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        if shape and not -len(shape) <= self.axis < len(shape):
            raise ValueError(f"GroupL1 has axis={self.axis}, but a leaf of x has shape {shape}.")
        return tuple(n for i, n in enumerate(shape) if i != self.axis % len(shape))

    def value(self, leaf: Array, *weights: Array) -> Array:
        return jnp.sum(weights[0] * self._lengths(leaf))

    def prox(self, leaf: Array, step: Array, *weights: Array) -> Array:
        both = self._lengths(leaf), step * weights[0]
        return _shrunk(leaf, *(jnp.expand_dims(a, self.axis) if leaf.ndim else a for a in both))

    def _lengths(self, leaf: Array) -> Array:
        squares = jnp.sum(jnp.abs(jnp.atleast_1d(leaf)) ** 2, self.axis if leaf.ndim else 0)
        return jnp.where(squares > 0, jnp.sqrt(jnp.where(squares > 0, squares, 1)), 0)


jax.tree_util.register_dataclass(GroupL1, data_fields=["weight"], meta_fields=["axis"])


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class NuclearNorm(Weighted):
    """weight·Σ singular values, which gives real matrices a low rank.

    Args:
        weight: A number, or a pytree prefix of x. A leaf that is not a matrix needs a weight of 0.
    """

    weight: PyTree

    def weight_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return ()

    def value(self, leaf: Array, *weights: Array) -> Array:
        if leaf.ndim != 2:
            return 0 * weights[0]
        return weights[0] * jnp.sum(jnp.linalg.svd(leaf, compute_uv=False))

    def prox(self, leaf: Array, step: Array, *weights: Array) -> Array:
        return shrink_singular_values(leaf, step * weights[0]) if leaf.ndim == 2 else leaf
