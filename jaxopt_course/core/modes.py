"""Derivatives of any function that JAX can differentiate in at least one direction.

A `custom_vjp` rule allows only reverse mode and a `while_loop` only forward mode. The gradient
of a cost that wraps foreign code may allow neither, and finite differences of it stand in for
the Hessian.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxopt_course.core.tolerances import LOOSE
from jaxopt_course.differences.primitive import HOST_CALL
from jaxopt_course.tracing.jaxprs import Program, names

# JAX can differentiate these once, but not twice in every argument.
ONCE_DIFFERENTIABLE = frozenset({"igamma", "igammac", "random_gamma", "eig"})
# JAX has no derivative for these, or none in some operand or for some setting.
UNDIFFERENTIABLE = names(
    "pure_callback io_callback ffi_call regularized_incomplete_beta zeta polygamma nextafter schur "
    "hessenberg tridiagonal geqrf householder_product reduce_window scatter-mul"
)
# A program without these primitives has both modes, and is spared the trial traces.
RESTRICTIVE = ONCE_DIFFERENTIABLE | UNDIFFERENTIABLE | {HOST_CALL}
RESTRICTIVE |= names("while custom_vjp_call custom_jvp_call")

VectorFunction = Callable[[Array], Array]


@dataclass(frozen=True)
class Modes:
    """The modes of automatic differentiation that a function supports."""

    forward: bool = True
    reverse: bool = True

    @classmethod
    def of(cls, function: Callable[..., Array], x: Any, data: Any) -> "Modes":
        """Find by trial the modes of `function(x, data)` with respect to x."""

        def push(x: Array, data: Any) -> Array:
            return jax.jvp(lambda x: function(x, data), (x,), (x,))[1]

        def pull(x: Array, data: Any) -> Array:
            return jax.grad(lambda x: function(x, data).sum())(x)

        def traces(derivative: Callable[..., Array]) -> bool:
            try:
                program, _ = Program.trace(derivative, x, data)
            except (ValueError, TypeError, NotImplementedError):
                return False
            # Forward mode through a `custom_vjp` can trace, and fail only when compiled.
            return "custom_lin" not in program.primitives

        return cls(traces(push), traces(pull))

    def linearize(self, function: VectorFunction, x: Array) -> tuple[Array, VectorFunction]:
        """The value at x, and the map from v to the Jacobian times v."""
        if self.forward and self.reverse:
            return jax.linearize(function, x)
        if self.forward:
            return function(x), lambda v: jax.jvp(function, (x,), (v,))[1]
        if self.reverse:
            value, pull = jax.vjp(function, x)
            _, push = jax.vjp(pull, jnp.zeros_like(value))
            return value, lambda v: push((v,))[0]
        return function(x), lambda v: _central_difference(function, x, v)

    def both_ways(
        self, function: VectorFunction, x: Array
    ) -> tuple[Array, VectorFunction, VectorFunction]:
        """The value at x, and the maps from v to Jv and from w to Jᵀw. It needs reverse mode."""
        value, push = self.linearize(function, x)
        pull = jax.linear_transpose(push, x) if self.forward else jax.vjp(function, x)[1]
        return value, push, lambda w: pull(w)[0]

    def transposed_jacobian(self, function: VectorFunction, x: Array) -> tuple[Array, Array]:
        """The value at x, and the derivatives with one row for each component of x."""

        def twice(x: Array) -> tuple[Array, Array]:
            value = function(x)
            return value, value

        is_wide = self.reverse and jax.eval_shape(function, x).size < x.size
        if self.reverse and (is_wide or not self.forward):
            jacobian, value = jax.jacrev(twice, has_aux=True)(x)
        elif self.forward:
            jacobian, value = jax.jacfwd(twice, has_aux=True)(x)
        else:
            value, push = self.linearize(function, x)
            return value, lax.map(push, jnp.eye(x.size, dtype=x.dtype))
        return value, jacobian.T

    def jvp(self, function: Callable[[Any], Any], primal: Any, tangent: Any) -> Any:
        """A tangent of `function`, in a form that reverse mode can transpose."""
        if self.forward and self.reverse:
            return jax.jvp(function, (primal,), (tangent,))[1]
        if self.reverse:
            value, pull = jax.vjp(function, primal)
            return jax.linear_transpose(pull, value)((tangent,))[0]
        if not self.forward:
            raise TypeError(
                "The derivative of a solution needs second derivatives of the cost, and JAX "
                "cannot take them. Write the cost's custom derivative rule in JAX operations."
            )
        # A loop over tangents cannot be transposed, but a product with its matrix can.
        flat, unravel = ravel_pytree(primal)
        jacobians = jax.jacfwd(lambda flat: function(unravel(flat)))(flat)
        direction = ravel_pytree(tangent)[0]
        return jax.tree.map(lambda j: j @ direction.astype(j.dtype), jacobians)


def _central_difference(function: VectorFunction, x: Array, v: Array) -> Array:
    length = jnp.max(jnp.abs(v))
    unit = v / jnp.where(length > 0, length, 1)
    size = jnp.max(jnp.abs(x * unit))
    # The cube root of eps balances the truncation error against rounding.
    step = LOOSE(jnp.finfo(x.dtype).eps) * jnp.maximum(size, 1e-3)
    return (function(x + step * unit) - function(x - step * unit)) * (length / (2 * step))
