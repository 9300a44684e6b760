"""The covariance and the standard errors of a solution.

Fixed unknowns and equalities always hold. A bound or an inequality does not make an unknown known,
so the covariance ignores them, unless the curvature is not definite without them.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.constrained.problem import Constrained
from jaxopt_course.core.limits import LARGEST_MATRIX
from jaxopt_course.core.point import Point
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.rarely import rarely
from jaxopt_course.core.result import Result
from jaxopt_course.core.spread import COUNTS_AS_HELD, Hold, Spread
from jaxopt_course.core.status import first_that_holds
from jaxopt_course.fitting.residuals import SumOfSquares
from jaxopt_course.linalg.products import diagonal, dot, times
from jaxopt_course.statistics.covariance import Inverse, inverse_gram, inverse_on_face
from jaxopt_course.verdict.differences import with_sound_curvature


@dataclass(frozen=True)
class Errors(ABC):
    @abstractmethod
    def inverse(self, problem: Problem, point: Point, is_free: Array) -> Inverse:
        """Of the cost's curvature."""

    def scale(self, problem: Problem, x: Array, freedom: Array) -> tuple[Array, Array, Array]:
        """The factor for that inverse, and the `unit` and the `freedom` of a `Spread`."""
        one = jnp.ones_like(freedom)
        return one, one, jnp.inf * one

    def check(self, problem: Problem) -> None:
        rows = max(_output_size(problem), problem.size)
        if rows * problem.size > LARGEST_MATRIX:
            raise ValueError(
                f"A covariance needs a dense {rows:,} x {problem.size:,} matrix, and the limit "
                f"is {LARGEST_MATRIX:,} entries. Use least_squares or minimize without `errors`."
            )

    def add_to(self, result: Result, problem: Problem, point: Point, is_smooth: Array) -> Result:
        x, held = point.x, _resting_places(problem, point)
        problem, is_limited = with_sound_curvature(problem, point.unknowns), held > Hold.FIXED
        limits_hold = jnp.bool(False)
        if problem.bounded or isinstance(problem, Constrained):
            face = _face(problem, lax.stop_gradient(point), held, limits_hold)
            frozen = problem.frozen()
            limits_hold = rarely(
                jnp.any(is_limited),
                lambda: ~self.inverse(frozen, *face).is_definite(face[1]),
                limits_hold,
            )
            held += jnp.where(is_limited & limits_hold, jnp.int32(COUNTS_AS_HELD), 0)
        point, is_free = _face(problem, point, held, limits_hold)
        inverse = self.inverse(problem, point, is_free)
        freedom = jnp.full((), jnp.inf, x.dtype)
        if problem.shapes.residuals is not None:
            freedom = (_as_fit(problem).count_values(x) - inverse.rank).astype(x.dtype)
            reduced = jnp.where(freedom > 0, 2 * result.fun / jnp.maximum(freedom, 1), jnp.nan)
            result = replace(result, reduced_chi_square=reduced)
        variance, unit, freedom = self.scale(problem, x, freedom)

        is_lost = is_free & (inverse.is_undetermined | (freedom <= 0))
        covariance = jnp.where(
            is_lost[:, None] | is_lost[None, :], jnp.inf, variance * inverse.matrix
        )
        covariance = jnp.where(jnp.outer(is_free, is_free), covariance, 0)
        covariance = jnp.where(result.success & is_smooth, covariance, jnp.nan)
        root = jnp.where(is_free[:, None], jnp.sqrt(lax.stop_gradient(variance)) * inverse.root, 0)
        return replace(
            result,
            covariance=covariance,
            stderr=problem.unflatten(standard_error(diagonal(covariance))),
            _spread=Spread(root, unit, freedom, held),
        )


@dataclass(frozen=True)
class OfLikelihood(Errors):
    """The inverse Hessian of a negative log-likelihood."""

    def inverse(self, problem: Problem, point: Point, is_free: Array) -> Inverse:
        rows = _active_rows(problem, point, is_free)
        if isinstance(problem, Constrained):
            problem = problem.lagrangian(point.dual)
        hessian = jnp.where(jnp.outer(is_free, is_free), problem.hessian(point.x), 0)
        inverse = inverse_on_face(hessian, rows, problem.eps)
        # Where the cost has no curvature, as at the corner of a norm, the errors are unknown.
        is_defined = jnp.all(jnp.isfinite(hessian))
        return inverse._replace(
            matrix=jnp.where(is_defined, inverse.matrix, jnp.nan),
            is_undetermined=inverse.is_undetermined & is_defined,
        )


@dataclass(frozen=True)
class OfKnownNoise(Errors):
    """(JᵀJ)⁻¹, for residuals whose variance is one."""

    def inverse(self, problem: Problem, point: Point, is_free: Array) -> Inverse:
        residuals = _as_fit(problem).weighted(point.x)
        columns = problem.first_order.transposed_jacobian(residuals, point.x)[1]
        columns = jnp.where(is_free[:, None], columns, 0)
        if not isinstance(problem, Constrained):
            return inverse_gram(columns, problem.eps)
        rows = _active_rows(problem, point, is_free)
        return inverse_on_face(times(columns, columns.T), rows, problem.eps)


@dataclass(frozen=True)
class OfScatter(OfKnownNoise):
    """s²·(JᵀJ)⁻¹, with s² from the residuals or, with a loss, Huber's equivalent."""

    def scale(self, problem: Problem, x: Array, freedom: Array) -> tuple[Array, Array, Array]:
        fit = _as_fit(problem)
        residuals, divisor = fit.output(x), jnp.maximum(freedom, 1)
        if not fit.has_loss:
            variance = dot(residuals, residuals) / divisor
            return variance, variance, freedom
        count = fit.count_values(x)

        def mean(values: Array) -> Array:
            """A point that was left out has no residual, and so the weight that zero gets."""
            at_zero = jnp.max(jnp.where(residuals == 0, values, 0))
            return (jnp.sum(values) - (fit.rows - count) * at_zero) / count

        weights, curvatures = fit.weighting(x)
        unit = dot(weights * residuals, weights * residuals) / divisor / mean(curvatures)
        return unit * mean(weights) / mean(curvatures), unit, freedom


def _resting_places(problem: Problem, point: Point) -> Array:
    """A `Hold` for each unknown. An interior point only comes near, and has a multiplier."""
    x, (lower, upper) = point.x, problem.box
    at_lower, at_upper, on_inequality = x <= lower, x >= upper, jnp.bool(False)
    if isinstance(problem, Constrained):
        presses = problem.is_inequality & (point.dual > 0)
        rows = _rows(problem.frozen(), lax.stop_gradient(x), presses)
        on_inequality = jnp.any(rows != 0, axis=0)
        if problem.bounded:
            from_below, from_above = presses[problem.given :].reshape(2, -1)
            at_lower, at_upper = at_lower | from_below, at_upper | from_above
    return first_that_holds(
        (lower == upper, Hold.FIXED),
        (at_lower, Hold.AT_LOWER_BOUND),
        (at_upper, Hold.AT_UPPER_BOUND),
        (on_inequality, Hold.ON_AN_INEQUALITY),
        otherwise=Hold.FREE,
    )


def _face(problem: Problem, point: Point, held: Array, limits_hold: Array) -> tuple[Point, Array]:
    """The point with multipliers only for the constraints that hold, and its free unknowns."""
    if isinstance(problem, Constrained):
        point = point._replace(dual=jnp.where(problem.is_equality | limits_hold, point.dual, 0))
    place = held % COUNTS_AS_HELD
    is_on_bound = (place == Hold.AT_LOWER_BOUND) | (place == Hold.AT_UPPER_BOUND)
    return point, (place != Hold.FIXED) & ~(is_on_bound & limits_hold)


def _as_fit(problem: Problem) -> SumOfSquares:
    """Its residuals, without any constraints."""
    return SumOfSquares(problem.function, problem.bounds)


def _output_size(problem: Problem) -> int:
    return sum(part.size for part in problem.shapes.differentiated)


def _active_rows(problem: Problem, point: Point, is_free: Array) -> Array:
    """A row of zeros, and the gradients of any constraints that hold the solution."""
    rows = jnp.zeros((1, problem.size), point.x.dtype)
    if not isinstance(problem, Constrained):
        return rows
    active = _rows(problem, point.x, problem.is_equality | (point.dual != 0))
    return jnp.vstack([rows, jnp.where(is_free[None, :], active, 0)])


def _rows(problem: Constrained, x: Array, is_chosen: Array) -> Array:
    """The Jacobian of the user's constraints, with zeros for those that are not chosen."""
    jacobian = problem.first_order.transposed_jacobian(problem.given_rows, x)[1].T
    return jnp.where(is_chosen[: problem.given, None], jacobian, 0)


def standard_error(variance: Array) -> Array:
    """The square root, with a derivative of zero for a constant."""
    return jnp.where(variance == 0, 0, jnp.sqrt(jnp.where(variance == 0, 1, variance)))
