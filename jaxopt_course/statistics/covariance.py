"""Inverting the curvature of a cost, where it may have none in some directions.

Such a direction is not determined by the data. A pseudoinverse would give it no variance at all.
Here every parameter that moves along it is marked, to get an infinite one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.core.tolerances import ROUNDINGS, TIGHT
from jaxopt_course.linalg.factors.null_space import orthonormalise
from jaxopt_course.linalg.products import diagonal, finite_part, norm, positive_or, times
from jaxopt_course.linalg.qr import compress_orthogonally


class Inverse(NamedTuple):
    matrix: Array  # Over the determined directions.
    root: Array  # The matrix is root·rootᵀ. This has no derivative.
    is_undetermined: Array
    rank: Array

    def is_definite(self, is_free: Array) -> Array:
        return ~jnp.any(self.is_undetermined & is_free) & jnp.all(jnp.isfinite(self.matrix))


def inverse_gram(columns: Array, eps: float) -> Inverse:
    """(JᵀJ)⁻¹, from the singular values of J with its columns scaled alike."""
    fixed = lax.stop_gradient(columns)
    factor, _, lengths = compress_orthogonally(fixed, jnp.zeros_like(fixed[0]), 0.0)
    n, cutoff = len(columns), 2 * ROUNDINGS * eps * len(columns) ** 0.5
    axes, singular, _ = jnp.linalg.svd(jnp.pad(factor, ((0, 0), (0, n - factor.shape[1]))))
    inverse = _along_axes(axes, singular, cutoff, positive_or(lengths, 1))
    return inverse._replace(matrix=_following_gram(inverse.matrix, columns))


def inverse_on_face(hessian: Array, rows: Array, eps: float) -> Inverse:
    """Z(ZᵀHZ)⁻¹Zᵀ, where Z spans the directions that leave the constraints' `rows` at zero."""
    fixed, fixed_rows = map(finite_part, lax.stop_gradient((hessian, rows)))
    scale = jnp.sqrt(positive_or(jnp.abs(diagonal(fixed)), 1))
    basis, recipe = orthonormalise(fixed_rows / scale[None, :], 4 * TIGHT(eps))
    across = times(basis.T, basis)
    along = jnp.eye(len(scale), dtype=scale.dtype) - across
    reduced = times(times(along, fixed / jnp.outer(scale, scale)), along)
    curvatures, axes = jnp.linalg.eigh(reduced + across)
    cutoff = (2 * ROUNDINGS * eps * len(scale)) ** 0.5
    inverse = _along_axes(times(along, axes), jnp.sqrt(curvatures.clip(0)), cutoff, scale)
    right_inverse = times(basis.T, recipe) / scale[:, None]
    return inverse._replace(
        matrix=_following_face(inverse.matrix, hessian, rows, right_inverse),
        rank=inverse.rank - jnp.sum(jnp.any(basis != 0, axis=1)),
    )


def _along_axes(axes: Array, stiffness: Array, cutoff: float, scale: Array) -> Inverse:
    """`stiffness` is the root of the curvature along each axis, for unknowns times `scale`."""
    is_kept = stiffness > cutoff
    root = axes * jnp.where(is_kept, 1 / stiffness, 0)[None, :]
    # A parameter is undetermined if the lost directions, at their best, would swamp its variance.
    is_undetermined = norm(jnp.where(is_kept[None, :], 0, axes)) > cutoff * jnp.maximum(
        norm(root), 1
    )
    root = root / scale[:, None]
    return Inverse(times(root, root.T), root, is_undetermined, jnp.sum(is_kept))


# A factorisation's own derivative fails at equal singular values, so these supply the inverse's.
@jax.custom_jvp
def _following_gram(inverse: Array, columns: Array) -> Array:
    return inverse


@_following_gram.defjvp
def _gram_rule(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    inverse, columns = _following_gram(*primals), primals[1]
    half = times(times(inverse, tangents[1]), times(inverse, columns).T)
    return inverse, -half - half.T


@jax.custom_jvp
def _following_face(inverse: Array, hessian: Array, rows: Array, right_inverse: Array) -> Array:
    return inverse


@_following_face.defjvp
def _face_rule(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The inverse is one block of that of the KKT matrix, and `beside` is the next."""
    inverse, (_, hessian, rows, right) = _following_face(*primals), primals
    right = 2 * right - times(right, times(rows, right))  # It follows the rows to first order.
    beside = right - times(inverse, times(hessian, right))
    half = times(times(inverse, tangents[1]) / 2 + times(beside, tangents[2]), inverse)
    return inverse, -half - half.T
