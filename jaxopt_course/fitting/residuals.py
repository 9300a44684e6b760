"""A sum of squares, f = ½‖r(x)‖², and the linear model r + Jp that its methods work with."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.method import M, SelfStarting
from jaxopt_course.core.point import ABSENT, Point
from jaxopt_course.core.problem import STATIC, Problem
from jaxopt_course.core.tolerances import HALF_DIGITS, TIGHT
from jaxopt_course.linalg.products import dot, positive_or
from jaxopt_course.linalg.sparse.colouring import Colouring
from jaxopt_course.tracing.output import Weighting


class Jacobian(ABC):
    """A way to hold J. Its model is a pytree with the `lengths` of the columns of J."""

    colouring: Colouring | None = None  # For one that is computed from a sparse pattern.

    @abstractmethod
    def linearize(self, squares: "SumOfSquares", x: Array) -> tuple[Array, Array, Any]:
        """The residuals, the gradient Jᵀr and the model. r and J carry the loss's weights."""

    @abstractmethod
    def step(self, squares: "SumOfSquares", point: Point, damping: Array) -> Array:
        """The p that minimises ‖r + Jp‖² + ‖damping·p‖²."""

    def decrease(self, squares: "SumOfSquares", point: Point, step: Array) -> Array:
        """½‖r‖² − ½‖r + Jp‖²."""
        change = squares.first_order.linearize(squares.weighted(point.x), point.x)[1](step)
        return -dot(point.gradient, step) - dot(change, change) / 2

    def preconditioner(self, squares: "SumOfSquares", x: Array) -> Callable[[Array], Array] | None:
        """A quick solver for JᵀJ, if there is one."""
        return None

    def model_is_level(self, point: Point) -> Array:
        """Whether the model shows every direction, and promises no decrease in any."""
        return jnp.bool(False)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class SumOfSquares(Problem):
    """A problem whose output is the vector of residuals."""

    jacobian: Jacobian = field(default=ABSENT, metadata=STATIC)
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
        if not self.has_gradient:
            self.gradient(x)  # This raises an error that explains.
        residuals, gradient, model = self.jacobian.linearize(self, x)
        square = dot(residuals, residuals)
        value = self.value(x) if self.has_loss else square / 2
        # A residual is a small difference of large terms, and carries their rounding.
        cancellation = self.eps * jnp.sqrt(square) * dot(model.lengths, jnp.abs(x))
        noise = self.noise(value) + cancellation / residuals.size**0.5
        return self.point(x, value, gradient, noise)._replace(jacobian=model)

    def damped_step(self, point: Point, damping: Array) -> Array:
        """The p that minimises ‖r + Jp‖² + ‖damping·p‖², leaving alone what presses on a bound."""
        if not self.bounded:
            return self.jacobian.step(self, point, damping)
        is_held = self.box.holds(point.x, point.gradient)
        damping = jnp.where(is_held, point.jacobian.lengths / HALF_DIGITS(self.eps), damping)
        return jnp.where(is_held, 0, self.jacobian.step(self, point, damping))

    @property
    def least_damping(self) -> float:
        """So slight a damping changes no direction that J determines, and pins down the others."""
        return TIGHT(self.eps)

    def leash(self, point: Point, share: float) -> Array:
        """A damping that charges this share of the cost for a move as long as an unknown.

        One near zero counts as long enough to double the cost, or as long as the longest.
        """
        length, x = jnp.sqrt(2 * jnp.abs(point.value)), jnp.abs(point.x)
        least = jnp.fmin(length / point.jacobian.lengths, positive_or(jnp.max(x), 1))
        return share**0.5 * length / positive_or(jnp.maximum(x, least), 1)

    def predicted_decrease(self, point: Point, step: Array) -> Array:
        return self.jacobian.decrease(self, point, step)

    def preconditioner(self, x: Array) -> Callable[[Array], Array] | None:
        return self.jacobian.preconditioner(self, x)

    @property
    def has_pattern(self) -> bool:
        return self.jacobian.colouring is not None

    def pattern_fits(self, point: Point) -> Array:
        assert self.jacobian.colouring is not None
        products = self.first_order.both_ways(self.output, point.x)[1:]
        return self.jacobian.colouring.fits(*products, point.x, self.eps)

    def model_is_level(self, point: Point) -> Array:
        return jnp.bool(False) if point.jacobian is None else self.jacobian.model_is_level(point)


class LeastSquaresMethod(SelfStarting[SumOfSquares, M]):
    """A method whose points carry a linear model of the residuals."""

    entry_point: ClassVar[str] = "least_squares"
    takes_bounds: ClassVar[bool] = True

    def evaluate(self, problem: SumOfSquares, x: Array) -> Point:
        return problem.linearize(x)
