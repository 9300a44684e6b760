"""Recognising a valley of minima, such as a symmetry of the cost gives.

x is displaced in a generic direction of the Hessian's null space, and Newton's steps in the other
directions alone bring it back to the floor (the reduction of Lyapunov and Schmidt). If the whole
gradient then vanishes, the cost is constant along every flat direction, since an analytic function
that is not constant has a slope at a generic point. So x is a minimum, and no saddle.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.tolerances import NEARBY, ROUNDINGS
from jaxopt_course.linalg.factors.cholesky import ShiftedCholesky, inverse_factor
from jaxopt_course.linalg.products import dot
from jaxopt_course.verdict.minimum.findings import Site


class Valley(NamedTuple):
    """With H scaled to a unit diagonal, σ(H + σ)⁻¹ keeps the directions of curvature below σ."""

    factor: ShiftedCholesky
    is_sound: Array  # Whether H + σ is definite.
    negligible: Array  # The gᵀ(H + σ)⁻¹g of a gradient that is only rounding.

    @classmethod
    def at(cls, site: Site) -> "Valley":
        model, scale = site.model, site.model.factor.scale
        assert isinstance(model.hessian, Array)
        shift = jnp.asarray(NEARBY(model.eps), scale.dtype)
        scaled = model.hessian / scale[:, None] / scale[None, :]
        inverse, pivot = inverse_factor(scaled + shift * jnp.eye(len(scale), dtype=scale.dtype))
        negligible = site.point.noise + ROUNDINGS * model.eps * site.cancellation / shift
        return cls(ShiftedCholesky(inverse, scale, shift), pivot > 0, negligible)

    def move(self, is_first: Array, displacement: Array, gradient: Array) -> tuple[Array, Array]:
        """The flat part of the displacement, or later Newton's step without its flat part.

        The second result is the gradient's gᵀ(H + σ)⁻¹g, in which a slope along the valley counts.
        """
        weights = self.factor.shift * self.factor.scale**2
        damped = self.factor.solve(jnp.where(is_first, weights * displacement, gradient))
        flat = self.factor.solve(weights * damped)
        remaining = jnp.where(is_first, jnp.inf, dot(gradient, damped))
        return jnp.where(is_first, flat, flat - damped), remaining
