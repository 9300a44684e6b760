"""The uncertainty of a fit: the covariance s²·(JᵀJ)⁻¹ of its parameters.

A direction in which J is no more than rounding is not determined by the data. A pseudoinverse
would give it no variance at all. Here every parameter that moves along it gets an infinite one.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.core.point import Point
from jaxopt_course.core.result import Result
from jaxopt_course.core.tolerances import ROUNDINGS
from jaxopt_course.fitting.residuals import SumOfSquares
from jaxopt_course.linalg.products import dot, norm, positive_or, times
from jaxopt_course.linalg.qr import compress_orthogonally


@dataclass(frozen=True, eq=False)
class Fit(SumOfSquares):
    """The user's auxiliary output travels with the number of real data values."""

    absolute_sigma: bool = False
    names: tuple[str, ...] = ()

    @property
    def key(self) -> Hashable:
        return super().key, self.absolute_sigma, self.names

    def complete(self, result: Result, point: Point) -> Result:
        x, (aux, count) = point.x, result.aux
        residuals, columns = self.first_order.transposed_jacobian(self.weighted(x), x)
        is_free = self.box.lower < self.box.upper
        inverse, is_undetermined, rank = _inverse_gram(
            jnp.where(is_free[:, None], columns, 0), self.eps
        )
        is_undetermined &= is_free

        freedom = (count - rank).astype(x.dtype)
        chi_square = jnp.where(freedom > 0, 2 * result.fun / jnp.maximum(freedom, 1), jnp.nan)
        variance = jnp.ones_like(chi_square)
        if not self.absolute_sigma:
            variance = self._scatter(x, residuals, count) / jnp.maximum(freedom, 1)
            is_undetermined |= is_free & (freedom <= 0)
        is_lost = is_undetermined[:, None] | is_undetermined[None, :]
        covariance = jnp.where(is_lost, jnp.inf, variance * inverse)
        covariance = jnp.where(result.success, covariance, jnp.nan)
        return replace(
            result,
            aux=aux,
            covariance=covariance,
            stderr=self.unflatten(jnp.sqrt(jnp.diagonal(covariance))),
            reduced_chi_square=chi_square,
            _names=self.names,
        )

    def _scatter(self, x: Array, residuals: Array, count: Array) -> Array:
        """The sum of squares or, with a loss, Huber's equivalent for an M-estimator."""
        if not self.has_loss:
            return dot(residuals, residuals)
        # A point that was left out has no residual, and so the weight that zero gets.
        is_empty = self.output(x) == 0

        def mean(values: Array) -> Array:
            at_zero = jnp.max(jnp.where(is_empty, values, 0))
            return (jnp.sum(values) - (self.rows - count) * at_zero) / count

        weights, curvatures = (self.of_loss(name, x) for name in ("weights", "curvatures"))
        return dot(weights * residuals, residuals) * mean(weights) / mean(curvatures) ** 2


def _inverse_gram(columns: Array, eps: float) -> tuple[Array, Array, Array]:
    """(JᵀJ)⁻¹ over the determined directions, which parameters are not determined, and the rank."""
    fixed = lax.stop_gradient(columns)
    factor, _, lengths = compress_orthogonally(fixed, jnp.zeros_like(fixed[0]), 0.0)
    n, cutoff = len(columns), 2 * ROUNDINGS * eps * len(columns) ** 0.5
    square = jnp.pad(factor, ((0, 0), (0, n - factor.shape[1])))
    axes, singular, _ = jnp.linalg.svd(square)
    is_kept = singular > cutoff

    root = axes * jnp.where(is_kept, 1 / singular, 0)[None, :]
    # A parameter is undetermined if the lost directions, at their best, would swamp its variance.
    is_undetermined = norm(jnp.where(is_kept[None, :], 0, axes)) > cutoff * norm(root)
    root = root / positive_or(lengths, 1)[:, None]
    return _following(times(root, root.T), columns), is_undetermined, jnp.sum(is_kept)


@jax.custom_jvp
def _following(inverse: Array, columns: Array) -> Array:
    """`inverse`, with the derivative of (JᵀJ)⁻¹. An SVD's own fails at equal singular values."""
    return inverse


@_following.defjvp
def _following_rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
    inverse, columns = _following(*primals), primals[1]
    half = times(times(inverse, tangents[1]), times(inverse, columns).T)
    return inverse, -half - half.T
