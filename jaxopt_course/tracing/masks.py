"""Carrying a mask of entries through one operation of a program.

A mask is a Python boolean while it is the same for every entry, and so costs nothing.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.tracing.jaxprs import is_inexact, names

Mask = Array | bool

# Each entry of the result is one of the operands' entries, or a sum of some.
REARRANGEMENTS = names(
    """
    reshape squeeze broadcast_in_dim transpose rev slice dynamic_slice gather split unstack tile
    concatenate stack pad dynamic_update_slice scatter scatter-add select_n reduce_sum cumsum
    """
)
# Each entry of the result depends on the operands' entries in the same place.
ELEMENTWISE = names(
    """
    add add_any sub mul div rem neg abs max min clamp square integer_pow pow sqrt rsqrt cbrt
    exp exp2 expm1 log log2 log1p logistic erf erfc erf_inv lgamma digamma one_minus_square
    sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh bessel_i0e bessel_i1e igamma
    igammac convert_element_type copy reduce_precision real imag conj complex
    """
)


def either(*masks: Mask) -> Mask:
    if any(mask is True for mask in masks):
        return True
    arrays = [mask for mask in masks if mask is not False]
    return reduce(jnp.logical_or, arrays) if arrays else False


def both(first: Mask, second: Mask) -> Mask:
    if first is False or second is False:
        return False
    return second if first is True else first if second is True else jnp.logical_and(first, second)


def negated(mask: Mask) -> Mask:
    return not mask if isinstance(mask, bool) else ~mask


def spread(mask: Mask, like: Any) -> Array:
    return jnp.broadcast_to(mask, getattr(like, "shape", ()))


def reached(
    equation: Any, run: Callable[..., list[Any]], values: Sequence[Any], masks: Sequence[Mask]
) -> list[Mask]:
    """For each output, the entries that may depend on a marked entry of the operands."""
    name, outputs = equation.primitive.name, [variable.aval for variable in equation.outvars]
    own = [mask for mask, value in zip(masks, values, strict=True) if is_inexact(value)]
    if all(mask is False for mask in own) or all(mask is True for mask in own):
        return [own[0]] * len(outputs)
    found: list[Mask]
    if name in ELEMENTWISE:
        found = [either(*own)]
    elif name in REARRANGEMENTS:
        counts = (
            spread(mask, value).astype(jnp.result_type(value)) if is_inexact(value) else value
            for mask, value in zip(masks, values, strict=True)
        )
        found = [count != 0 for count in run(*counts)]
    elif name in ("reduce_max", "reduce_min", "reduce_prod"):
        found = [jnp.any(own[0], equation.params["axes"])]
    elif name == "dot_general":
        found = [either(*(in_product(equation, side, masks[side]) for side in (0, 1)))]
    else:
        found = [either(*(m if isinstance(m, bool) else jnp.any(m) for m in own))] * len(outputs)
    pairs = zip(found, outputs, strict=True)
    return [m if isinstance(m, bool) else jnp.broadcast_to(m, kind.shape) for m, kind in pairs]


def in_product(equation: Any, side: int, mask: Mask) -> Mask:
    """The entries of a product of matrices whose sum has a marked entry of this factor in it."""
    if isinstance(mask, bool):
        return mask
    summed, shared = (axes[side] for axes in equation.params["dimension_numbers"])
    free = [axis for axis in range(mask.ndim) if axis not in (*summed, *shared)]
    kept = len(shared) + len(free)
    rows = jnp.any(mask.transpose([*shared, *free, *summed]), tuple(range(kept, mask.ndim)))
    shape = equation.outvars[0].aval.shape
    first = len(shape) - len(free) if side else len(shared)
    places = [*range(len(shared)), *range(first, first + len(free))]
    return lax.broadcast_in_dim(rows, shape, places)
