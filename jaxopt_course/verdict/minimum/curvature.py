"""The quadratic model of a cost at a point, from its Hessian or from products with it.

An unknown that presses on a bound is left out of the model.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.point import Point
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.tolerances import HALF_DIGITS, NEARBY, TIGHT
from jaxopt_course.core.trees import select
from jaxopt_course.linalg.factors.cholesky import (
    ShiftedCholesky,
    definite_cholesky,
    factor_hessian,
    least_shift,
)
from jaxopt_course.linalg.factors.factor import SymmetricFactor
from jaxopt_course.linalg.factors.krylov import Krylov
from jaxopt_course.linalg.generic import generic_vector
from jaxopt_course.linalg.magnitudes import typical_magnitudes
from jaxopt_course.linalg.products import (
    Operator,
    Products,
    combine,
    diagonal,
    diagonal_matrix,
    dot,
    finite_part,
    positive_or,
)
from jaxopt_course.linalg.scaling import estimate_scale
from jaxopt_course.verdict.minimum.conditions import preconditioner

# Products spent on Newton's step and on the search for negative curvature.
PRODUCTS_FOR_STEP = 250
PRODUCTS_FOR_CURVATURE = 20
# H is checked this many Newton steps away, so that the noise which stopped the method is small.
CHECK_DISTANCE = 16


class Weakest(NamedTuple):
    """What only the rescue needs to know."""

    direction: Array  # Of low curvature, negative if any was found, in the sizes of the unknowns.
    curvature: Array  # The second derivative along it.
    is_indefinite: Array  # By far more than rounding.
    is_singular: Array  # Whether some curvature is no more than rounding.
    unexplained: Array  # The gradient that Newton's step may leave, for H with a unit diagonal.


@dataclass(frozen=True)
class LocalModel:
    eps: float
    typical: Array  # The size of each unknown.
    is_free: Array
    gradient: Array
    hessian: Operator
    factor: SymmetricFactor
    step: Array  # Newton's, made to go downhill.
    diagonal: Array  # |H|'s, or infinity if that is not known.
    stiffness: Array  # |H||x|: how the gradient responds to relative changes in x.
    weakest: Callable[[], Weakest]  # A function, so that only the rescue compiles it.

    @property
    def is_definite(self) -> Array:
        return self.factor.is_definite(self.eps)

    def solve(self, gradient: Array) -> Array:
        """H⁻¹ times a gradient near the point. By products, its part along Newton's step."""
        if isinstance(self.hessian, Products):
            return -self.step * (dot(gradient, self.step) / dot(self.gradient, self.step))
        return self.factor.solve(gradient)

    def length(self, move: Array) -> Array:
        """√(vᵀHv), for the check of a definite H. One known by its products is never checked."""
        if isinstance(self.hessian, Products):
            return jnp.zeros((), move.dtype)
        return jnp.sqrt(jnp.abs(dot(dot(self.hessian, move), move)))

    def displacement(self, point: Point) -> Array:
        """Where to check a definite H: equally far in every direction, as H measures it."""
        if not isinstance(self.factor, ShiftedCholesky):
            return jnp.zeros_like(point.x)
        by_step = CHECK_DISTANCE * jnp.sqrt(jnp.abs(dot(point.gradient, self.step)))
        by_x = TIGHT(self.eps) * jnp.sqrt(dot(self.stiffness, jnp.abs(point.x)))
        length = by_step + by_x + jnp.sqrt(point.noise)
        generic = jnp.where(self.is_free, generic_vector(point.x), 0)
        return length * combine(generic, self.factor.inverse) / self.factor.scale

    def cancellation(self, point: Point) -> Array:
        """eps·|x|ᵀ|H||x|: the error in a cost such as an expanded square."""
        return self.eps * dot(self.stiffness, jnp.abs(point.x))

    def rounding_of_terms(self, point: Point) -> Array:
        """The error in a sum of squares, or the like, from each term's argument."""
        return jnp.sqrt(self.eps * jnp.abs(point.value)) * jnp.sqrt(self.cancellation(point)) / 4

    def allowance(self, point: Point) -> Array:
        """How far rounding may raise the cost over Newton's step."""
        is_slight = jnp.max(jnp.abs(self.step)) <= HALF_DIGITS(self.eps) * jnp.max(jnp.abs(point.x))
        return point.noise + jnp.where(
            is_slight, self.cancellation(point), self.rounding_of_terms(point)
        )


def exact_model(problem: Problem, point: Point, extent: Array, needs_step: Array) -> LocalModel:
    if not problem.is_small:
        return _matrix_free(problem.at_solution(point.x), point, extent, needs_step)
    return dense_model(
        problem, point, extent, *problem.gradient_and_hessian(point.x), may_shift=True
    )


def dense_model(
    problem: Problem, point: Point, extent: Array, gradient: Array, hessian: Array, may_shift: bool
) -> LocalModel:
    x, eps, typical = point.x, problem.eps, typical_magnitudes(extent)
    is_free, hessian = problem.is_free(x, gradient), finite_part(hessian)
    own = jnp.abs(diagonal(hessian))
    hessian = jnp.where(jnp.outer(is_free, is_free), hessian, diagonal_matrix(positive_or(own, 1)))
    if may_shift:
        factor = factor_hessian(hessian, point.gradient, typical, eps)
    else:
        factor = definite_cholesky(hessian)
    step, least = -factor.solve(point.gradient), factor.least_curvature

    def weakest() -> Weakest:
        direction = factor.weakest(jnp.where(is_free, generic_vector(x), 0), typical)
        curvature, is_shifted = dot(dot(hessian, direction), direction), factor.shift > 0
        # Curvature up to the size of the shift may be rounding, and so explains nothing.
        doubtful, scaled = (
            least_shift(x.size, eps) * jnp.where(is_shifted, 8, 1),
            step * factor.scale,
        )
        along_step = positive_or(-dot(point.gradient, step) / dot(scaled, scaled), 0)
        is_flat = curvature <= doubtful * jnp.sum((direction * factor.scale) ** 2)
        return Weakest(
            direction,
            curvature,
            is_indefinite=factor.shift > HALF_DIGITS(eps),
            is_singular=(is_shifted | is_flat | (least <= doubtful)) & jnp.any(is_free),
            unexplained=jnp.minimum(along_step, doubtful) * jnp.max(jnp.abs(scaled)),
        )

    stiffness = jnp.where(is_free, dot(jnp.abs(hessian), jnp.abs(x)), 0)
    return LocalModel(
        eps, typical, is_free, point.gradient, hessian, factor, step, own, stiffness, weakest
    )


def _matrix_free(face: Problem, point: Point, extent: Array, needs_step: Array) -> LocalModel:
    """Conjugate gradients on the scaled and slightly shifted Hessian."""
    x, eps, typical, exact = (
        point.x,
        face.eps,
        typical_magnitudes(extent),
        face.hessian_operator(point.x),
    )
    hessian, is_free = (
        Products(*[lambda v: finite_part(exact(v))] * 2),
        face.restrict(jnp.ones_like(x)) > 0,
    )
    scale, shift = estimate_scale(hessian.push, x), jnp.asarray(least_shift(1, eps), x.dtype)
    rtol, precondition = min(NEARBY(eps), 1e-3), preconditioner(face, x, scale)
    factor = Krylov(hessian, scale, shift, rtol, PRODUCTS_FOR_STEP, precondition)
    newton = factor.iterate(jnp.where(needs_step, -point.gradient / scale, 0))

    brief = replace(factor, rtol=HALF_DIGITS(eps), most_products=PRODUCTS_FOR_CURVATURE)
    probe = brief.iterate(face.restrict(generic_vector(x)))
    direction = factor.direction_in(select(newton.indefinite, newton, probe), typical)
    curvature, energy = dot(dot(hessian, direction), direction), jnp.sum((direction * scale) ** 2)
    weakest = Weakest(
        direction,
        curvature,
        is_indefinite=curvature < -HALF_DIGITS(eps) * energy,
        is_singular=(curvature <= shift * energy) & jnp.any(is_free),
        unexplained=jnp.max(jnp.abs(newton.residual) + shift * jnp.abs(newton.x)),
    )
    # Without curvature along the gradient, its own direction is the best guess at a step.
    step = select(newton.indefinite & jnp.all(newton.x == 0), direction, newton.x / scale)
    stiffness = jnp.where(
        is_free & (curvature != 0), scale * jnp.sqrt(jnp.mean((scale * x) ** 2)), 0
    )
    unknown = jnp.full((), jnp.inf, x.dtype)
    return LocalModel(
        eps,
        typical,
        is_free,
        point.gradient,
        hessian,
        factor,
        step,
        unknown,
        stiffness,
        lambda: weakest,
    )
