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
from jaxopt_course.core.problem import LARGEST_INTERMEDIATE, STATIC
from jaxopt_course.core.result import Result
from jaxopt_course.linalg.products import Operator, finite_part, norm
from jaxopt_course.linalg.storage import Storage, WithJacobian, jacobian_of
from jaxopt_course.tracing.flatten import Layout

# The Jacobian is formed for up to this many unknowns.
LARGEST_DENSE_SYSTEM = 2_000


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Equations(WithJacobian):
    # At a root the value is zero, however the data changes.
    is_solved: bool = field(default=False, metadata=STATIC)
    chosen_storage: Storage | None = field(default=None, metadata=STATIC)

    @property
    def storage(self) -> Storage:
        """That of the Jacobian. Unless the user has chosen, its size decides."""
        intermediate = self.size * self.program.largest_array
        is_small = self.size <= LARGEST_DENSE_SYSTEM and intermediate <= LARGEST_INTERMEDIATE
        return self.chosen_storage or ("dense" if is_small else "matrix-free")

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

    def jacobian(self, x: Array, storage: Storage | None = None) -> Operator:
        """With zeros for any slopes that are not defined."""
        storage = storage or self.storage
        return jacobian_of(storage, self.first_order, self.output, x, finite_part)[1]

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
