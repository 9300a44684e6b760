"""Derivatives in which an exact zero annihilates an infinity or a NaN.

In √(d·t) at t = 0, the chain rule multiplies the root's infinite slope by the zero slope of d·t.
The cost does not depend on d there, so the right product is zero. The same mends a sigmoid that
has saturated, a norm at zero, and the branch that a `where` did not choose. An infinite slope that
meets no zero stays infinite.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxopt_course.engine.tracing.choices import CHOICES
from jaxopt_course.engine.tracing.jaxprs import Program
from jaxopt_course.engine.tracing.substitution import Rules, Spelling, grouped, substituted

# A product of matrices is written out term by term, up to this many terms.
MOST_TERMS = 2**12


def with_careful_derivatives(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same pure function of pytrees of arrays, with this rule and `CHOICES`."""
    careful = jax.custom_jvp(function)

    def rule(primals: tuple, tangents: tuple) -> Any:
        leaves, structure = jax.tree.flatten(primals)
        moving = {i: t for i, t in enumerate(jax.tree.leaves(tangents)) if is_moving(t)}

        def of_moving(values: dict[int, Any]) -> Any:
            filled = (values.get(i, leaf) for i, leaf in enumerate(leaves))
            return function(*jax.tree.unflatten(structure, filled))

        at = {i: leaves[i] for i in moving}
        plain, fixed = Program.trace(of_moving, at)
        outputs, push = jax.linearize(partial(substituted(plain, CHOICES), fixed), at)
        program, captured = Program.trace(push, moving)
        return outputs, substituted(program, _RULES)(captured, moving)

    careful.defjvp(rule, symbolic_zeros=True)
    return careful


def is_moving(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def _product(a: Array, b: Array) -> Array:
    return lax.select((a == 0) | (b == 0), lax.full_like(a, 0), lax.mul(a, b))


def _times(a: Array, b: Array) -> Array:
    return _annihilating.bind(*jnp.broadcast_arrays(a, b))


def _dot(
    a: Any, b: Any, dimension_numbers: Any, precision: Any = (), preferred_element_type: Any = None
) -> Spelling:
    (a_summed, b_summed), (a_shared, b_shared) = dimension_numbers

    def multiply(a: Array, b: Array) -> Array:
        a, b = grouped(a, a_shared, a_summed), grouped(b, b_shared, b_summed)
        return jnp.sum(_times(a[:, :, None], b[:, None]), axis=-1)

    is_small = a.size * b.size <= MOST_TERMS or (a.shape == b.shape and a.ndim == len(a_summed))
    return multiply if is_small and a.dtype == b.dtype else None


def _batched(operands: Any, axes: Any) -> tuple[Array, int]:
    size = next(a.shape[axis] for a, axis in zip(operands, axes, strict=True) if axis is not None)
    fronted = (batching.bdim_at_front(*both, size) for both in zip(operands, axes, strict=True))
    return _times(*fronted), 0


# It is a primitive so that JAX knows it to be linear in each factor, and can transpose it.
_annihilating = Primitive("annihilating_mul")
_annihilating.def_impl(_product)
_annihilating.def_abstract_eval(lambda a, b: a.update(weak_type=a.weak_type and b.weak_type))
mlir.register_lowering(_annihilating, mlir.lower_fun(_product, multiple_results=False))
ad.defbilinear(_annihilating, lambda t, _, b: _times(t, b), lambda t, a, _: _times(a, t))
batching.primitive_batchers[_annihilating] = _batched

_RULES: Rules = {
    "mul": lambda a, b: _times,
    "div": lambda a, b: lambda a, b: _times(a, 1 / b),
    "dot_general": _dot,
}
