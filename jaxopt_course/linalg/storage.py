"""How a derivative is held: as a dense matrix, as a sparse one, or by its products alone."""

from typing import TYPE_CHECKING, Literal, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.modes import Modes, VectorFunction
from jaxopt_course.core.point import Point
from jaxopt_course.core.problem import Problem
from jaxopt_course.linalg.products import Operator, Products
from jaxopt_course.linalg.sparse.colouring import Colouring

# A colouring stands for a sparse matrix with its pattern.
Storage: TypeAlias = Literal["dense", "matrix-free"] | Colouring


def jacobian_of(
    storage: Storage,
    modes: Modes,
    function: VectorFunction,
    x: Array,
    clean: VectorFunction = lambda entries: entries,
) -> tuple[Array, Operator]:
    """The function's value at x, and its Jacobian there, whose numbers go through `clean`."""
    if storage == "dense":
        value, columns = modes.transposed_jacobian(function, x)
        return value, clean(columns).T
    if isinstance(storage, Colouring):
        value, push, pull = modes.both_ways(function, x)
        return value, jax.tree.map(clean, storage.evaluate(push, pull, x.dtype))
    value, push = modes.linearize(function, x)

    def transposed(w: Array) -> Array:
        """It is zero if JAX has no reverse mode for the function."""
        return clean(jax.vjp(function, x)[1](w)[0]) if modes.reverse else jnp.zeros_like(x)

    return value, Products(lambda v: clean(push(v)), transposed)


class WithJacobian(Problem):
    """A problem with a vector of residuals, equations or constraints."""

    if TYPE_CHECKING:  # It is a field or a property.

        @property
        def storage(self) -> Storage:
            """That of the vector's Jacobian."""

    def given_rows(self, x: Array) -> Array:
        return self.output(x)

    @property
    def has_pattern(self) -> bool:
        return isinstance(self.storage, Colouring)

    def pattern_fits(self, point: Point) -> Array:
        assert isinstance(self.storage, Colouring)
        _, push, pull = self.first_order.both_ways(self.given_rows, point.x)
        return self.storage.fits(push, pull, point.x, self.eps)
