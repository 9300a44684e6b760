"""Robust losses: ½Σ s²·ρ(z/s²) in place of ½Σ z, where z is a squared residual and s a scale.

Each ρ is z for small residuals, and grows more slowly beyond the scale, so an outlier pulls less.
The methods see the loss as a weight ρ′ on each residual (iteratively reweighted least squares).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.settings import require_between, require_count
from jaxopt_course.tracing.output import Output, Weighting

Rho = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Loss:
    """Your own loss.

    Args:
        rho: A function that maps an array of squared residuals to their costs, entry by entry.
        scale: The size of residual at which the loss departs from a square.
        block: The loss applies to the length of each run of this many residuals.
    """

    rho: Rho
    scale: Any = 1.0
    block: int = 1

    def __post_init__(self) -> None:
        if not callable(self.rho):
            raise TypeError(f"`rho` must be a function of the squared residuals, not {self.rho!r}.")
        require_between("scale", self.scale, 0)
        require_count("block", self.block, 1)


class _Named(Loss):
    def __init__(self, scale: Any = 1.0, *, block: int = 1) -> None:
        super().__init__(type(self).formula, scale, block)

    @staticmethod
    def formula(z: Array) -> Array:
        raise NotImplementedError

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.scale}, block={self.block})"


class Huber(_Named):
    """A square within the scale, and a straight line beyond it."""

    @staticmethod
    def formula(z: Array) -> Array:
        return jnp.where(z <= 1, z, 2 * jnp.sqrt(jnp.maximum(z, 1)) - 1)


class SoftL1(_Named):
    """2(√(1 + z) − 1), a smooth form of Huber's loss."""

    @staticmethod
    def formula(z: Array) -> Array:
        return 2 * jnp.expm1(jnp.log1p(z) / 2)


class Cauchy(_Named):
    """log(1 + z). A far outlier hardly pulls at all."""

    @staticmethod
    def formula(z: Array) -> Array:
        return jnp.log1p(z)


class Tukey(_Named):
    """The biweight (1 − (1 − z)³)/3. A residual beyond the scale does not pull."""

    @staticmethod
    def formula(z: Array) -> Array:
        z = jnp.where(z >= 1, 1, z)
        return z * (1 - z + z**2 / 3)


class Truncated(_Named):
    """min(z, 1): plain least squares on the residuals within the scale."""

    @staticmethod
    def formula(z: Array) -> Array:
        return jnp.where(z > 1, 1, z)


def weigh(output: Output, rho: Rho, scale: Array, block: int) -> Output:
    """The output of some residuals, with the cost and the weights that a loss gives them."""

    def cost_of(z: Array) -> Array:
        costs = jnp.asarray(rho(z))
        costs = costs[0] if costs.shape == (3, *z.shape) else costs  # SciPy's form has ρ′ and ρ″.
        if costs.shape != z.shape:
            raise ValueError(f"`loss` must return one cost for each of its {z.size} arguments.")
        return costs

    def slope(function: Rho) -> Rho:
        return lambda z: jax.jvp(function, (z,), (jnp.ones_like(z),))[1]

    cost, weights, curvatures = jnp.asarray(0.0), [], []
    for leaf in jax.tree.leaves(output.residuals):
        if leaf.size % block:
            raise ValueError(
                f"A `block` of {block} does not divide residuals of shape {leaf.shape}."
            )
        scaled = leaf.reshape(-1, block) / scale
        z = jnp.sum((scaled * jnp.conj(scaled)).real, axis=1)
        parts = 2 if jnp.iscomplexobj(leaf) else 1
        weight = slope(cost_of)(z)
        curvature = weight + 2 * z * slope(slope(cost_of))(z) / (block * parts)
        cost += scale**2 * jnp.sum(cost_of(z)) / 2
        weights += [jnp.repeat(weight, block)] * parts
        curvatures += [jnp.repeat(curvature, block)] * parts
    weighting = Weighting(jnp.concatenate(weights), jnp.concatenate(curvatures))
    return replace(output, cost=cost, weighting=weighting)
