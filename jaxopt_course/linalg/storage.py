"""How a derivative is held: as a dense matrix, as a sparse one, or by its products alone."""

from typing import Literal, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.modes import Modes, VectorFunction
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


def pattern_fits(
    storage: Storage, modes: Modes, function: VectorFunction, x: Array, eps: float
) -> Array:
    """Whether a sparse Jacobian has the function's true products at x."""
    if not isinstance(storage, Colouring):
        return jnp.bool(True)
    return storage.fits(*modes.both_ways(function, x)[1:], x, eps)
