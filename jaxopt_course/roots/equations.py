"""A system F(x) = 0 as a problem. Its value is ‖F‖, and its points carry F as their output.

F is also their gradient, being what must vanish, and that copy outlasts the loop.
"""

from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.core.method import M, Method
from jaxopt_course.core.modes import Modes
from jaxopt_course.core.point import Point, largest_magnitude
from jaxopt_course.core.problem import STATIC, Problem
from jaxopt_course.core.result import Result
from jaxopt_course.linalg.products import norm
from jaxopt_course.linalg.sparse.square import Square
from jaxopt_course.tracing.flatten import Layout


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Equations(Problem):
    # At a root the value is zero, however the data changes.
    is_solved: bool = field(default=False, metadata=STATIC)
    sparse: Square | None = field(default=None, metadata=STATIC)  # For the Jacobian.
    is_matrix_free: bool | None = field(default=None, metadata=STATIC)  # Otherwise size decides.

    def at_solution(self, x: Array) -> Self:
        return replace(self, is_solved=True)

    def value(self, x: Array) -> Array:
        return jnp.zeros((), x.dtype) if self.is_solved else self.evaluate(x).value

    def evaluate(self, x: Array) -> Point:
        residuals = self.output(x)
        value = jnp.abs(residuals[0]) if self.size == 1 else norm(residuals)
        optimality = largest_magnitude(residuals)
        return Point(x, value, residuals, optimality, self.noise(value), output=residuals)

    def complete(self, result: Result, point: Point) -> Result:
        """Report the residuals that were judged. A second evaluation can round differently."""
        layout, leaves = Layout.of(result.residuals, "fun")
        fresh = layout.flatten(leaves)
        derivative = jnp.where(jnp.isfinite(fresh), fresh - lax.stop_gradient(fresh), 0)
        vector = point.gradient.astype(fresh.dtype) + derivative
        return replace(result, residuals=layout.unflatten(vector))

    @property
    def has_pattern(self) -> bool:
        return self.sparse is not None

    def pattern_fits(self, point: Point) -> Array:
        if self.sparse is None:
            return jnp.bool(True)
        products = self.first_order.both_ways(self.output, point.x)[1:]
        return self.sparse.colouring.fits(*products, point.x, self.eps)

    def jacobian_columns(self, x: Array) -> Array:
        return self.first_order.transposed_jacobian(self.output, x)[1]

    @property
    def first_order(self) -> Modes:
        return self._modes("output")

    @property
    def second_order(self) -> Modes:
        """The modes of the condition for a solution, which here is F itself."""
        return self.first_order


class RootMethod(Method[Equations, M]):
    entry_point: ClassVar[str] = "root"
    default_max_steps: ClassVar[int] = 2_000
