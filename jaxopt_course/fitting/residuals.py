"""A sum of squares, f = ½‖r(x)‖², and the linear model r + Jp that its methods work with."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.conditions import Factor
from jaxopt_course.core.method import M, SelfStarting
from jaxopt_course.core.point import Point
from jaxopt_course.core.problem import STATIC
from jaxopt_course.core.tolerances import HALF_DIGITS, ROUNDINGS, TIGHT
from jaxopt_course.linalg.factors.normal import column_lengths, factor_normal
from jaxopt_course.linalg.products import LinearMap, Operator, dot, positive_or, times
from jaxopt_course.linalg.qr import Compressed, compress
from jaxopt_course.linalg.sparse.matrix import Sparse
from jaxopt_course.linalg.storage import Storage, WithJacobian, jacobian_of
from jaxopt_course.tracing.output import Weighting


class LargeModel(NamedTuple):
    """What a point keeps of a Jacobian that is not dense. A dense one is `Compressed` by QR."""

    entries: Sparse | None  # None if it is matrix-free.
    lengths: Array  # Of its columns.


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class SumOfSquares(WithJacobian):
    """A problem whose output is the vector of residuals."""

    storage: Storage = field(default="dense", metadata=STATIC)  # Of the Jacobian.
    has_residuals: ClassVar[bool] = True

    @property
    def rows(self) -> int:
        return self.shapes.vector.size

    def count_values(self, x: Array) -> Array | int:
        """The number of residuals that stand for data."""
        count = self.call(x).count
        return self.rows if count is None else count

    @property
    def has_loss(self) -> bool:
        return self.shapes.weighting is not None

    def weighting(self, x: Array) -> Weighting:
        """For a fit that `has_loss`."""
        return jax.tree.map(lambda part: part.astype(x.dtype), self.call(x).weighting)

    def value(self, x: Array) -> Array:
        """It is rounded just as the value in `linearize` is."""
        if self.has_loss:
            return super().value(x)
        residuals = self.output(x)
        return dot(residuals, residuals) / 2

    def weighted(self, at: Array) -> Callable[[Array], Array]:
        """The residuals as a function of x, with the weights that the loss gives them `at`."""
        if not self.has_loss:
            return self.output
        roots = jnp.sqrt(jnp.maximum(self.weighting(at).weights, 0))
        return lambda x: roots * self.output(x)

    def linearize(self, x: Array) -> Point:
        residuals, gradient, model = self._model(x)
        square = dot(residuals, residuals)
        value = self.value(x) if self.has_loss else square / 2
        # A residual is a small difference of large terms, and carries their rounding.
        cancellation = self.eps * jnp.sqrt(square) * dot(model.lengths, jnp.abs(x))
        noise = self.noise(value) + cancellation / residuals.size**0.5
        return self.point(x, value, gradient, noise)._replace(model=model)

    def _model(self, x: Array) -> tuple[Array, Array, Compressed | LargeModel]:
        """The residuals, the gradient Jᵀr and the model. r and J carry the loss's weights."""
        function, modes = self.weighted(x), self.first_order
        if self.storage == "dense":
            residuals, columns = modes.transposed_jacobian(function, x)
            return (
                residuals,
                dot(columns, residuals),
                compress(columns, residuals, ROUNDINGS * self.eps),
            )
        residuals, jacobian = jacobian_of(self.storage, modes, function, x)
        entries = jacobian if isinstance(jacobian, Sparse) else None
        model = LargeModel(entries, column_lengths(jacobian, residuals, x))
        return residuals, jax.vjp(function, x)[1](residuals)[0], model

    def gradient_and_model(self, x: Array) -> tuple[Array, Array]:
        """Gauss and Newton's JᵀJ."""
        residuals, columns = self.first_order.transposed_jacobian(self.weighted(x), x)
        return dot(columns, residuals), times(columns, columns.T)

    def _jacobian(self, point: Point) -> Operator:
        """Of a point with a `LargeModel`."""
        if isinstance(point.model, LargeModel) and point.model.entries:
            return point.model.entries
        return jacobian_of(self.storage, self.first_order, self.weighted(point.x), point.x)[1]

    def factor(self, point: Point, damping: Array) -> Factor:
        """That of JᵀJ + diag(damping²), for a J that is not dense."""
        return factor_normal(self._jacobian(point), point.model.lengths, damping)

    def _step(self, point: Point, damping: Array) -> Array:
        if isinstance(point.model, Compressed):
            return point.model.step(damping)
        return self.factor(point, damping).solve(-point.gradient)

    def damped_step(self, point: Point, damping: Array) -> Array:
        """The p that minimises ‖r + Jp‖² + ‖damping·p‖², leaving alone what presses on a bound."""
        if not self.bounded:
            return self._step(point, damping)
        is_held = self.box.holds(point.x, point.gradient)
        damping = jnp.where(is_held, point.model.lengths / HALF_DIGITS(self.eps), damping)
        return jnp.where(is_held, 0, self._step(point, damping))

    @property
    def least_damping(self) -> float:
        """So slight a damping changes no direction that J determines, and pins down the others."""
        return TIGHT(self.eps)

    def relative_damping(self, point: Point, share: float) -> Array:
        """A damping that charges this share of the cost for a move as long as an unknown.

        One near zero counts as long enough to double the cost, or as long as the longest.
        """
        length, x = jnp.sqrt(2 * jnp.abs(point.value)), jnp.abs(point.x)
        least = jnp.fmin(length / point.model.lengths, positive_or(jnp.max(x), 1))
        return share**0.5 * length / positive_or(jnp.maximum(x, least), 1)

    def predicted_decrease(self, point: Point, step: Array) -> Array:
        """½‖r‖² − ½‖r + Jp‖²."""
        if isinstance(point.model, Compressed):
            return point.model.decrease(step)
        change = dot(self._jacobian(point), step)
        return -dot(point.gradient, step) - dot(change, change) / 2

    def preconditioner(self, x: Array) -> LinearMap | None:
        if not self.has_pattern:
            return None
        point = self.linearize(x)
        return self.factor(point, self.eps * point.model.lengths).solve

    def model_is_level(self, point: Point) -> Array:
        """Only a dense model can show every direction, and promise no decrease in any."""
        if not isinstance(point.model, Compressed):
            return jnp.bool(False)
        columns, residuals, lengths = point.model
        has_full_rank = jnp.sum(jnp.any(columns != 0, axis=0)) >= jnp.sum(lengths > 0)
        return has_full_rank & (dot(residuals, residuals) / 2 <= point.noise)


class LeastSquaresMethod(SelfStarting[SumOfSquares, M]):
    """A method whose points carry a linear model of the residuals."""

    entry_point: ClassVar[str] = "least_squares"
    takes_bounds: ClassVar[bool] = True

    def evaluate(self, problem: SumOfSquares, x: Array) -> Point:
        return problem.linearize(x)
