"""The quadratic model of a cost at a point, from its Hessian or from products with it.

An unknown that presses on a bound is left out of the model.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.core.point import Point
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.tolerances import ABOVE_ROUNDING, HALF_DIGITS, LOOSE, NEARBY, TIGHT
from jaxopt_course.core.trees import select
from jaxopt_course.linalg.cholesky import factor_hessian, least_shift
from jaxopt_course.linalg.conjugate_gradients import conjugate_gradients
from jaxopt_course.linalg.generic import generic_vector
from jaxopt_course.linalg.magnitudes import typical_magnitudes, working_size
from jaxopt_course.linalg.products import (
    combine,
    diagonal,
    diagonal_matrix,
    dot,
    finite_part,
    positive_or,
)
from jaxopt_course.linalg.scaling import estimate_scale

# Products spent on Newton's step and on the search for negative curvature.
PRODUCTS_FOR_STEP = 250
PRODUCTS_FOR_CURVATURE = 20
# Inverse iterations for the weakest direction. A shift for an indefinite Hessian shrinks the
# other directions by as little as 3/4 an iteration.
ITERATIONS_IF_DEFINITE = 2
ITERATIONS_IF_SHIFTED = 16
# H is checked this many Newton steps away, so that the noise which stopped the method is small.
CHECK_DISTANCE = 16
# For a cost of more operations than this, differences compile much sooner than the exact Hessian.
LONGEST_EXACT = 64


class Weakest(NamedTuple):
    """What only the rescue needs to know."""

    direction: Array  # Of low curvature, negative if any was found, and as long as x may be.
    curvature: Array  # The second derivative along it.
    is_indefinite: Array  # By far more than rounding.
    is_singular: Array  # Whether some curvature is no more than rounding.
    unexplained: Array  # The gradient that Newton's step may leave, with H scaled to ones.


class Quadratic(ABC):
    eps: float
    typical: Array  # The size of each unknown.
    is_free: Array
    step: Array  # Newton's, made to go downhill.
    is_definite: Array  # Safely so.
    diagonal: Array  # |H|'s, or infinity if that is not known.
    stiffness: Array  # |H||x|: how the gradient responds to relative changes in x.

    @abstractmethod
    def solve(self, gradient: Array) -> Array:
        """H⁻¹ times a gradient near the point."""

    @abstractmethod
    def weakest(self, point: Point) -> Weakest: ...

    def length(self, move: Array) -> Array:
        """√(vᵀHv), for a definite H."""
        return jnp.zeros((), move.dtype)

    def displacement(self, point: Point) -> Array:
        """Where to check a definite H: equally far in every direction, as H measures it."""
        return jnp.zeros_like(point.x)

    def cancellation(self, point: Point) -> Array:
        """eps·|x|ᵀ|H||x|: the error in a cost such as an expanded square."""
        return self.eps * dot(self.stiffness, jnp.abs(point.x))

    def in_terms(self, point: Point) -> Array:
        """The error in a sum of squares, or the like, from each term's argument."""
        return jnp.sqrt(self.eps * jnp.abs(point.value)) * jnp.sqrt(self.cancellation(point)) / 4

    def allowance(self, point: Point) -> Array:
        """How far rounding may raise the cost over Newton's step."""
        is_slight = jnp.max(jnp.abs(self.step)) <= HALF_DIGITS(self.eps) * jnp.max(jnp.abs(point.x))
        return point.noise + jnp.where(is_slight, self.cancellation(point), self.in_terms(point))


def quick_model(problem: Problem, point: Point, extent: Array) -> Quadratic:
    """All that the certificate needs, in the form that compiles soonest."""
    program = problem.program
    if program.length <= LONGEST_EXACT and not program.primitives & {"scan", "while", "cholesky"}:
        derivatives = problem.gradient_and_hessian(point.x)
    else:
        derivatives = _by_differences(problem, point.x, working_size(point.x, extent))
    return Dense(problem, point, extent, *derivatives, may_shift=False)


def exact_model(problem: Problem, point: Point, extent: Array, needs_step: Array) -> Quadratic:
    if not problem.is_small:
        return MatrixFree(problem.at_solution(point.x), point, extent, needs_step)
    return Dense(problem, point, extent, *problem.gradient_and_hessian(point.x), may_shift=True)


def _by_differences(problem: Problem, x: Array, size: Array) -> tuple[Array, Array]:
    """The gradient, and central differences of it. They are one-sided at a bound."""
    steps, n = diagonal_matrix(LOOSE(problem.eps) * size), x.size
    moves = jnp.concatenate([steps, -steps, jnp.zeros_like(steps[:1])])
    gradients = lax.map(lambda move: problem.gradient(problem.project(x + move)), moves)
    widths = problem.project(x + diagonal(steps)) - problem.project(x - diagonal(steps))
    rows = (gradients[:n] - gradients[n:-1]) / widths[:, None]
    return gradients[-1], (rows + rows.T) / 2


class Dense(Quadratic):
    def __init__(
        self,
        problem: Problem,
        point: Point,
        extent: Array,
        gradient: Array,
        hessian: Array,
        may_shift: bool,
    ) -> None:
        self.eps, self.typical = problem.eps, typical_magnitudes(extent)
        self.is_free, hessian = problem.is_free(point.x, gradient), finite_part(hessian)
        self.diagonal = jnp.abs(diagonal(hessian))
        alone = diagonal_matrix(positive_or(self.diagonal, 1))
        self.hessian = jnp.where(jnp.outer(self.is_free, self.is_free), hessian, alone)
        self.factor = factor_hessian(
            self.hessian, point.gradient, self.typical, self.eps, may_shift
        )
        self.step = -self.solve(point.gradient)
        self.stiffness = jnp.where(self.is_free, dot(jnp.abs(self.hessian), jnp.abs(point.x)), 0)
        # The inverse's diagonal bounds the least curvature, with H scaled to ones.
        self.least = 1 / jnp.max(jnp.sum(self.factor.inverse**2, axis=0))
        safe = ABOVE_ROUNDING * least_shift(point.x.size, self.eps)
        self.is_definite = (self.factor.shift == 0) & (self.least > safe)

    def solve(self, gradient: Array) -> Array:
        return self.factor.solve(gradient)

    def length(self, move: Array) -> Array:
        return jnp.sqrt(jnp.abs(dot(dot(self.hessian, move), move)))

    def displacement(self, point: Point) -> Array:
        by_step = CHECK_DISTANCE * jnp.sqrt(jnp.abs(dot(point.gradient, self.step)))
        by_x = TIGHT(self.eps) * jnp.sqrt(dot(self.stiffness, jnp.abs(point.x)))
        length = by_step + by_x + jnp.sqrt(point.noise)
        generic = jnp.where(self.is_free, generic_vector(point.x), 0)
        return length * combine(generic, self.factor.inverse) / self.factor.scale

    def weakest(self, point: Point) -> Weakest:
        # Inverse iteration finds negative curvature in the metric of the shift. Without a shift,
        # the direction of interest is the flattest one relative to the size of x.
        factor, is_shifted = self.factor, self.factor.shift > 0
        weights = jnp.where(is_shifted, factor.scale, 1 / self.typical)

        def iterate(_: Array, direction: Array) -> Array:
            weighted = direction * weights
            solved = factor.solve(weighted / jnp.max(jnp.abs(weighted)) * weights)
            return _normalise(solved, self.typical)

        iterations = jnp.where(is_shifted, ITERATIONS_IF_SHIFTED, ITERATIONS_IF_DEFINITE)
        generic = jnp.where(self.is_free, generic_vector(point.x), 0)
        direction = finite_part(lax.fori_loop(0, iterations, iterate, generic / weights))
        curvature = dot(dot(self.hessian, direction), direction)
        # Curvature up to the size of the shift may be rounding, and so explains nothing.
        doubtful = least_shift(point.x.size, self.eps) * jnp.where(is_shifted, 8, 1)
        step = self.step * factor.scale
        along_step = positive_or(-dot(point.gradient, self.step) / dot(step, step), 0)
        is_flat = curvature <= doubtful * jnp.sum((direction * factor.scale) ** 2)
        return Weakest(
            direction,
            curvature,
            is_indefinite=factor.shift > HALF_DIGITS(self.eps),
            is_singular=(is_shifted | is_flat | (self.least <= doubtful)) & jnp.any(self.is_free),
            unexplained=jnp.minimum(along_step, doubtful) * jnp.max(jnp.abs(step)),
        )


class MatrixFree(Quadratic):
    """Conjugate gradients on the scaled and slightly shifted Hessian. It has no certificate."""

    def __init__(self, face: Problem, point: Point, extent: Array, needs_step: Array) -> None:
        x, eps, product = point.x, face.eps, face.hessian_operator(point.x)
        self.eps, self.typical, self.is_definite = eps, typical_magnitudes(extent), jnp.bool(False)
        self.is_free = face.restrict(jnp.ones_like(x)) > 0
        self.diagonal, self.gradient = jnp.full((), jnp.inf, x.dtype), point.gradient
        scale, shift = estimate_scale(lambda v: finite_part(product(v)), x), least_shift(1, eps)
        precondition = preconditioner(face, x, scale)

        def shifted(v: Array) -> Array:
            return finite_part(product(v / scale)) / scale + shift * v

        downhill, rtol = jnp.where(needs_step, -point.gradient / scale, 0), min(NEARBY(eps), 1e-3)
        newton = conjugate_gradients(shifted, downhill, rtol, PRODUCTS_FOR_STEP, None, precondition)
        generic, rtol = face.restrict(generic_vector(x)), HALF_DIGITS(eps)
        probe = conjugate_gradients(
            shifted, generic, rtol, PRODUCTS_FOR_CURVATURE, None, precondition
        )
        direction = select(probe.indefinite, probe.direction, probe.x)
        direction = select(newton.indefinite, newton.direction, direction) / scale
        direction = finite_part(_normalise(direction, self.typical))
        curvature = dot(finite_part(product(direction)), direction)
        energy = jnp.sum((direction * scale) ** 2)
        # Without curvature along the gradient, its own direction is the best guess at a step.
        self.step = select(newton.indefinite & jnp.all(newton.x == 0), direction, newton.x / scale)
        stiffness = scale * jnp.sqrt(jnp.mean((scale * x) ** 2))
        self.stiffness = jnp.where(self.is_free & (curvature != 0), stiffness, 0)
        self._weakest = Weakest(
            direction,
            curvature,
            is_indefinite=curvature < -HALF_DIGITS(eps) * energy,
            is_singular=(curvature <= shift * energy) & jnp.any(self.is_free),
            unexplained=jnp.max(jnp.abs(newton.residual) + shift * jnp.abs(newton.x)),
        )

    def solve(self, gradient: Array) -> Array:
        """Along Newton's step alone, which costs no more products."""
        return -self.step * (dot(gradient, self.step) / dot(self.gradient, self.step))

    def weakest(self, point: Point) -> Weakest:
        return self._weakest


def preconditioner(problem: Problem, x: Array, scale: Array | int) -> Callable[[Array], Array]:
    """The problem's preconditioner, or else the identity, for unknowns multiplied by `scale`."""
    solve = problem.preconditioner(x)
    if solve is None:
        return lambda r: r
    restrict = problem.restrict
    return lambda r: restrict(solve(restrict(r) * scale)) * scale + (r - restrict(r))


def _normalise(direction: Array, typical: Array) -> Array:
    return direction / jnp.max(jnp.abs(direction / typical))
