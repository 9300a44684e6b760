"""Two linear operations with which a derivative decides what becomes of 0·∞.

They are primitives so that JAX knows them to be linear, and can transpose them.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir


def annihilating_product(a: Array, b: Array) -> Array:
    """a·b, which is zero if either factor is, even if the other is infinite or NaN."""
    return _annihilating.bind(*jnp.broadcast_arrays(a, b))


def with_nan_cotangent(value: Array, is_marked: Array) -> Array:
    """The value itself. In reverse mode, its marked entries pass NaN back, whatever they get."""
    return _marking.bind(*jnp.broadcast_arrays(value, is_marked))


def _elementwise(name: str, function: Callable[[Array, Array], Array]) -> Primitive:
    """A primitive of two operands of one shape, whose result has the dtype of the first."""
    primitive = Primitive(name)

    def batched(operands: Any, axes: Any) -> tuple[Array, int]:
        pairs = list(zip(operands, axes, strict=True))
        size = next(operand.shape[axis] for operand, axis in pairs if axis is not None)
        return primitive.bind(*(batching.bdim_at_front(*pair, size) for pair in pairs)), 0

    primitive.def_impl(function)
    primitive.def_abstract_eval(lambda a, b: a.update(weak_type=a.weak_type and b.weak_type))
    mlir.register_lowering(primitive, mlir.lower_fun(function, multiple_results=False))
    batching.primitive_batchers[primitive] = batched
    return primitive


def _product(a: Array, b: Array) -> Array:
    return lax.select((a == 0) | (b == 0), lax.full_like(a, 0), lax.mul(a, b))


_annihilating = _elementwise("annihilating_mul", _product)
ad.defbilinear(
    _annihilating,
    lambda cotangent, _, b: annihilating_product(cotangent, b),
    lambda cotangent, a, _: annihilating_product(a, cotangent),
)

_marking = _elementwise("with_nan_cotangent", lambda value, _: value)
ad.defjvp(_marking, lambda tangent, _, marked: with_nan_cotangent(tangent, marked), None)
ad.primitive_transposes[_marking] = lambda cotangent, _, marked: [
    ad.instantiate_zeros(cotangent) * jnp.where(marked, jnp.nan, 1),
    None,
]
