"""The quadratic model of a cost at a point, from its Hessian or from products with it."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.core.objective import Objective
from jaxopt_course.core.point import Point
from jaxopt_course.core.trees import select
from jaxopt_course.linalg.cholesky import ShiftedCholesky, least_shift, shifted_cholesky
from jaxopt_course.linalg.conjugate_gradients import conjugate_gradients
from jaxopt_course.linalg.generic import generic_vector
from jaxopt_course.linalg.products import diagonal, dot, finite_part, positive_or

# The Hessian is formed for up to this many unknowns, if no array on the way has more entries
# than the second limit. Otherwise only products with it are used.
LARGEST_DENSE = 128
LARGEST_INTERMEDIATE = 2**26
# Products spent on Newton's step and on the search for negative curvature.
PRODUCTS_FOR_STEP = 250
PRODUCTS_FOR_CURVATURE = 20
# Rounds of scaling by estimated row lengths, and the products spent on each.
SCALING_ROUNDS = 3
PRODUCTS_FOR_SCALING = 3
# Inverse iterations for the weakest direction. A shift for an indefinite Hessian shrinks the
# other directions by as little as 3/4 an iteration.
ITERATIONS_IF_DEFINITE = 2
ITERATIONS_IF_SHIFTED = 16


class Quadratic(NamedTuple):
    """What the second derivatives say about a point."""

    step: Array  # Newton's step, made to go downhill.
    promise: Array  # The decrease that the model predicts for it.
    weakest: Array  # A direction of low curvature, negative if any was found.
    curvature: Array  # The second derivative along `weakest`.
    indefinite: Array  # Whether the Hessian is indefinite by far more than rounding.
    singular: Array  # Whether some curvature is no more than rounding.
    unexplained: Array  # The gradient that the step may leave, with H scaled to ones.
    stiffness: Array  # |H||x|: how the gradient responds to relative changes in x.
    cancellation: Array  # eps·|x|ᵀ|H||x|: the error in a cost such as an expanded square.
    in_terms: Array  # The error in a sum of squares, or the like, from each term's argument.


_Parts = dict[str, Array]


def is_small(objective: Objective) -> bool:
    intermediate = objective.size * objective.traced.program.largest_array
    return objective.size <= LARGEST_DENSE and intermediate <= LARGEST_INTERMEDIATE


def quadratic_model(
    objective: Objective, point: Point, typical: Array, needs_step: Array
) -> Quadratic:
    """The model at a point. No component of `weakest` is larger than its `typical` magnitude."""
    if is_small(objective):
        parts = _dense(objective, point.x, point.gradient, typical)
    else:
        parts = _matrix_free(objective, point.x, jnp.where(needs_step, point.gradient, 0), typical)
    if objective.held is not None:
        parts["weakest"] = finite_part(parts["weakest"])  # There is none if every unknown is held.
        parts["curvature"] = finite_part(parts["curvature"])
        parts["stiffness"] = objective.restrict(parts["stiffness"])
        parts["singular"] &= jnp.any(objective.held == 0)
    cancellation = objective.eps * dot(parts["stiffness"], jnp.abs(point.x))
    return Quadratic(
        **parts,
        promise=-dot(point.gradient, parts["step"]) / 2,
        cancellation=cancellation,
        in_terms=jnp.sqrt(objective.eps * jnp.abs(point.value)) * jnp.sqrt(cancellation) / 4,
    )


def factor_hessian(hessian: Array, gradient: Array, typical: Array, eps: float) -> ShiftedCholesky:
    """Factor a finite Hessian in the units that give it a diagonal of ones."""
    # Where the diagonal is zero, another quantity with the same units stands in.
    substitute = (dot(jnp.abs(hessian), typical) + jnp.abs(gradient)) / typical
    scale = jnp.sqrt(positive_or(jnp.abs(diagonal(hessian)), positive_or(substitute, 1)))
    return shifted_cholesky(hessian, scale, eps)


def _normalise(direction: Array, typical: Array) -> Array:
    return direction / jnp.max(jnp.abs(direction / typical))


def _dense(objective: Objective, x: Array, gradient: Array, typical: Array) -> _Parts:
    hessian = finite_part(objective.hessian(x))
    factor = factor_hessian(hessian, gradient, typical, objective.eps)
    # Inverse iteration finds negative curvature in the metric of the shift. Without a shift,
    # the direction of interest is the flattest one relative to the size of x.
    shifted = factor.shift > 0
    weights = jnp.where(shifted, factor.scale, 1 / typical)

    def iterate(_: Array, direction: Array) -> Array:
        weighted = direction * weights
        return _normalise(factor.solve(weighted / jnp.max(jnp.abs(weighted)) * weights), typical)

    iterations = jnp.where(shifted, ITERATIONS_IF_SHIFTED, ITERATIONS_IF_DEFINITE)
    weakest = lax.fori_loop(0, iterations, iterate, objective.restrict(generic_vector(x)) / weights)
    curvature = dot(dot(hessian, weakest), weakest)
    step = -factor.solve(gradient)
    # Curvature up to the size of the shift may be rounding, and so explains nothing.
    scaled_step = step * factor.scale
    along_step = positive_or(-dot(gradient, step) / dot(scaled_step, scaled_step), 0)
    doubtful = least_shift(x.size, objective.eps) * jnp.where(shifted, 8, 1)
    # The iteration can miss the flattest direction. The diagonal of the inverse bounds it too.
    singular = shifted | (doubtful * jnp.max(jnp.sum(factor.inverse**2, axis=0)) >= 1)
    return dict(
        step=step,
        unexplained=jnp.minimum(along_step, doubtful) * jnp.max(jnp.abs(scaled_step)),
        weakest=weakest,
        curvature=curvature,
        indefinite=factor.shift > objective.eps**0.5,
        singular=singular | (curvature <= doubtful * jnp.sum((weakest * factor.scale) ** 2)),
        stiffness=dot(jnp.abs(hessian), jnp.abs(x)),
    )


def _matrix_free(objective: Objective, x: Array, gradient: Array, typical: Array) -> _Parts:
    """As `_dense`, with conjugate gradients on the scaled and slightly shifted Hessian."""
    product, eps = objective.hessian_operator(x), objective.eps
    scale = _estimate_scale(lambda v: finite_part(product(v)), x)
    shift = least_shift(1, eps)

    def shifted(v: Array) -> Array:
        return finite_part(product(v / scale)) / scale + shift * v

    generic = objective.restrict(generic_vector(x))
    rtol = min(eps**0.25, 1e-3)
    solve = preconditioner(objective, x, scale)
    newton = conjugate_gradients(shifted, -gradient / scale, rtol, PRODUCTS_FOR_STEP, None, solve)
    search = conjugate_gradients(shifted, generic, eps**0.5, PRODUCTS_FOR_CURVATURE, None, solve)
    weakest = select(search.indefinite, search.direction, search.x)
    weakest = _normalise(select(newton.indefinite, newton.direction, weakest) / scale, typical)
    curvature = dot(finite_part(product(weakest)), weakest)
    energy = jnp.sum((weakest * scale) ** 2)
    # Without curvature along the gradient, its own direction is the best guess at a step.
    stuck = newton.indefinite & jnp.all(newton.x == 0)
    return dict(
        step=select(stuck, weakest, newton.x / scale),
        unexplained=jnp.max(jnp.abs(newton.residual) + shift * jnp.abs(newton.x)),
        weakest=weakest,
        curvature=curvature,
        indefinite=curvature < -(eps**0.5) * energy,
        singular=curvature <= shift * energy,
        stiffness=jnp.where(curvature == 0, 0, scale * jnp.sqrt(jnp.mean((scale * x) ** 2))),
    )


def preconditioner(objective: Objective, x: Array, scale: Array | int) -> Callable[[Array], Array]:
    """The objective's preconditioner, or else the identity, for unknowns multiplied by `scale`."""
    solve = objective.preconditioner(x)
    if solve is None:
        return lambda r: r
    restrict = objective.restrict
    return lambda r: restrict(solve(restrict(r) * scale)) * scale + (r - restrict(r))


def _estimate_scale(apply: Callable[[Array], Array], x: Array) -> Array:
    """Units in which the rows of a symmetric operator have about unit length.

    The length of a row is estimated by its products with a few generic vectors (Ruiz's scaling,
    as Bradley and Murray apply it to an operator).
    """

    def refine(round_: Array, scale: Array) -> Array:
        def add_product(k: Array, total: Array) -> Array:
            probe = generic_vector(x, 1 + k + PRODUCTS_FOR_SCALING * round_)
            return total + jnp.abs(apply(probe / scale) / scale) / PRODUCTS_FOR_SCALING

        lengths = lax.fori_loop(0, PRODUCTS_FOR_SCALING, add_product, jnp.zeros_like(x))
        return scale * jnp.sqrt(positive_or(lengths, positive_or(jnp.max(lengths), 1)))

    return lax.fori_loop(0, SCALING_ROUNDS, refine, jnp.ones_like(x))
