"""Where a value may be NaN.

An interval holds only the values that are numbers. That is enough while a NaN stays one, since
such a point is no candidate. But a comparison, as in `nan_to_num`, can turn it back into a number.
"""

import functools
import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_course.nonconvex.intervals import arithmetic as ia
from jaxopt_course.nonconvex.intervals.arithmetic import Interval
from jaxopt_course.nonconvex.intervals.rules import EXACT, FALLING, RISING, SUMS, as_interval

# What each of these can return for NaN.
OF_NAN = dict.fromkeys(("lt", "le", "gt", "ge", "eq", "is_finite"), False) | {
    "ne": True,
    "pow": 1,
    "integer_pow": 1,
}
# These can make NaN of an infinity: as ∞ − ∞, 0·∞, ∞/∞ or sin ∞.
NEED_FINITE = SUMS | {"add", "add_any", "sub", "mul", "div", "sin", "cos", "tan"}
NEED_FINITE |= {"dot_general", "reduce_prod"}


def with_nan(
    equation: Any, operands: list[Array], masks: list[Array], outputs: list[Interval]
) -> tuple[list[Interval], list[Array]]:
    """The outputs, widened by what NaN operands would give, and where each may be NaN itself."""
    name, parts, first = equation.primitive.name, list(map(as_interval, operands)), outputs[0]
    is_float = jnp.issubdtype(first.low.dtype, jnp.floating)
    result = OF_NAN.get(name) if equation.params.get("y", 0) == 0 else None
    if name == "convert_element_type" and not is_float:
        result = first.low.dtype == jnp.bool
    if result is not None:
        other = Interval(*[jnp.full_like(first.low, result)] * 2)
        outputs = [ia.either(first, jnp.bool(True), other, functools.reduce(jnp.logical_or, masks))]
    if not is_float:
        return outputs, [jnp.zeros(output.low.shape, bool) for output in outputs]
    if name == "select_n":
        low, high = (end.astype(jnp.int32) for end in parts[0])
        cases = (mask & (low <= k) & (k <= high) for k, mask in enumerate(masks[1:]))
        return outputs, [functools.reduce(jnp.logical_or, cases)]
    if name in NEED_FINITE:
        masks = [m | jnp.isinf(part.magnitude) for m, part in zip(masks, parts, strict=True)]
    if name in EXACT or name in SUMS or name in ("dot_general", "reduce_prod"):
        return outputs, _moved(equation, parts, masks)
    mask = functools.reduce(jnp.logical_or, masks) | _leaves_domain(name, *parts)
    return outputs, [jnp.broadcast_to(mask, first.low.shape)]


def _moved(equation: Any, parts: list[Interval], masks: list[Array]) -> list[Array]:
    """The operation itself shows where it carries a NaN."""
    marked = [
        jnp.where(mask, jnp.nan, jnp.ones_like(part.low))
        if jnp.issubdtype(part.low.dtype, jnp.floating)
        else part.low
        for part, mask in zip(parts, masks, strict=True)
    ]
    outputs = equation.primitive.bind(*marked, **equation.params)
    return list(map(jnp.isnan, outputs if equation.primitive.multiple_results else [outputs]))


def _leaves_domain(name: str, a: Interval, b: Any = None) -> Array | bool:
    if name == "div":
        return (a.low <= 0) & (a.high >= 0) & (b.low <= 0) & (b.high >= 0)
    if name == "pow":
        return (a.low < 0) & ((b.low != b.high) | (b.low % 1 != 0))
    low, high = (RISING | FALLING).get(name, (-math.inf, math.inf))
    return (a.low < low) | (a.high > high) if low > -math.inf else False
