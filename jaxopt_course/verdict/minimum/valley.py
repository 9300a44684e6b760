"""Recognising a valley of minima, such as a symmetry of the cost gives.

x is displaced in a generic direction of the Hessian's null space, and Newton's steps in the other
directions alone bring it back to the floor (the reduction of Lyapunov and Schmidt). If the whole
gradient then vanishes, the cost is constant along every flat direction, since an analytic function
that is not constant has a slope at a generic point. So x is a minimum, and no saddle.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.problem import Problem
from jaxopt_course.core.tolerances import COARSE, NEARBY, ROUNDINGS
from jaxopt_course.linalg.factors.cholesky import ShiftedCholesky, inverse_factor
from jaxopt_course.linalg.generic import generic_vector
from jaxopt_course.linalg.products import dot
from jaxopt_course.verdict.minimum.findings import Site

# A cost that reads fewer numbers than this is sampled so quickly that the test would save less time
# than it takes to compile.
LEAST_WORK = 1000


class Valley(NamedTuple):
    """With H scaled to a unit diagonal, σ(H + σ)⁻¹ keeps the directions of curvature below σ."""

    factor: ShiftedCholesky
    is_free: Array
    share: float  # Of each unknown's reach. It is short, so that the Hessian changes little.
    can_tell: Array  # Whether the test is valid at this point.
    rounding: Array  # The error that rounding alone would leave.

    def move(self, is_first: Array, reach: Array, gradient: Array) -> tuple[Array, Array]:
        """The flat part of a generic displacement, and later Newton's step without its flat part.

        The second result is the error gᵀ(H + σ)⁻¹g, in which a slope along the valley counts too.
        """
        weights = self.factor.shift * self.factor.scale**2
        displacement = self.share * reach * generic_vector(reach)
        damped = self.factor.solve(jnp.where(is_first, weights * displacement, gradient))
        flat = self.factor.solve(weights * damped)
        move = jnp.where(self.is_free, jnp.where(is_first, flat, flat - damped), 0)
        return move, jnp.where(is_first, jnp.inf, dot(gradient, damped))


def valley_at(problem: Problem, site: Site, is_curved: Array) -> Valley | None:
    """One displacement proves nothing for a cost with kinks, which may be flat on one side only.
    Nor does it where an unknown has no curvature of its own, as on a plateau."""
    model, scale = site.model, site.model.factor.scale
    if problem.kinks or problem.program.work < LEAST_WORK or not isinstance(model.hessian, Array):
        return None
    shift = jnp.asarray(NEARBY(model.eps), scale.dtype)
    scaled = model.hessian / scale[:, None] / scale[None, :]
    inverse, pivot = inverse_factor(scaled + shift * jnp.eye(len(scale), dtype=scale.dtype))
    return Valley(
        ShiftedCholesky(inverse, scale, shift),
        model.is_free,
        share=2 * COARSE(model.eps),
        can_tell=(pivot > 0) & jnp.all(is_curved | ~model.is_free),
        rounding=site.point.noise + ROUNDINGS * model.eps * site.cancellation / shift,
    )
