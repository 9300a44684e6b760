"""What each of JAX's primitives does to intervals."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.nonconvex.intervals import arithmetic as ia
from jaxopt_course.nonconvex.intervals.arithmetic import Interval

# These never fall when an operand rises, and make no rounding error.
EXACT = frozenset(
    """
    max min clamp sign floor ceil round and or reduce_max reduce_min reduce_and reduce_or cummax
    cummin copy reshape squeeze transpose rev broadcast_in_dim slice concatenate split stack
    unstack pad tile stop_gradient gather dynamic_slice dynamic_update_slice scatter
    """.split()  # noqa: SIM905 (a list would take a line for each)
)
# The operands that are places, and so must not depend on x.
INDICES = {
    "gather": slice(1, 2),
    "scatter": slice(1, 2),
    "scatter-add": slice(1, 2),
    "dynamic_slice": slice(1, None),
    "dynamic_update_slice": slice(2, None),
}
SUMS = frozenset({"reduce_sum", "cumsum", "scatter-add"})
# Rising functions, with their domains.
RISING = dict.fromkeys(
    ("exp", "exp2", "expm1", "logistic", "tanh", "sinh", "asinh", "atan", "erf", "cbrt"),
    (-math.inf, math.inf),
) | {
    "sqrt": (0, math.inf),
    "log": (0, math.inf),
    "log1p": (-1, math.inf),
    "acosh": (1, math.inf),
    "asin": (-1, 1),
    "atanh": (-1, 1),
}
FALLING = {"rsqrt": (0, math.inf), "acos": (-1, 1), "erfc": (-math.inf, math.inf)}
# The error of these grows with their argument.
EXPONENTIAL = frozenset({"exp2", "sinh", "cosh", "erfc"})


def _less(a: Interval, b: Interval) -> Interval:
    return Interval(a.high < b.low, a.low < b.high)


def _not(a: Interval) -> Interval:
    return Interval(~a.high, ~a.low)


def _equal(a: Interval, b: Interval) -> Interval:
    return Interval((a.low == b.high) & (a.high == b.low), (a.low <= b.high) & (b.low <= a.high))


def _select(which: Interval, *cases: Interval) -> Interval:
    low, high = (end.astype(jnp.int32) for end in which)
    hull = cases[0]
    for k, case in enumerate(cases[1:], 1):
        hull = ia.either(hull, low < k, case, (low <= k) & (k <= high))
    return hull


def _product(a: Interval, axes: tuple[int, ...]) -> Interval:
    def factors(end: Array) -> Array:
        moved = jnp.moveaxis(end, axes, range(len(axes)))
        return moved.reshape(-1, *moved.shape[len(axes) :])

    return functools.reduce(ia.multiply, map(Interval, factors(a.low), factors(a.high)))


def _convert(a: Interval, dtype: Any) -> Interval:
    if dtype == jnp.bool:
        return _not(_equal(a, Interval(*[jnp.zeros_like(a.low)] * 2)))
    converted = Interval(a.low.astype(dtype), a.high.astype(dtype))
    if a.low.dtype in (dtype, jnp.bool):
        return converted
    if jnp.issubdtype(dtype, jnp.integer):
        return _unless_wrapped(converted, _convert(a, _widest_float()))
    return ia.outward(*converted)


def _unless_wrapped(whole: Interval, exact: Interval) -> Interval:
    """An integer whose exact value may not fit its dtype can come out as any."""
    limits = jnp.iinfo(whole.low.dtype)
    fits = (exact.low > float(limits.min - 1)) & (exact.high < float(limits.max + 1))
    least, most = (jnp.asarray(end, limits.dtype) for end in (limits.min, limits.max))
    return Interval(jnp.where(fits, whole.low, least), jnp.where(fits, whole.high, most))


def _widest_float() -> Any:
    return jax.dtypes.canonicalize_dtype(float)


SIMPLE: dict[str, Callable[..., Interval]] = {
    "add": ia.add,
    "add_any": ia.add,
    "sub": lambda a, b: ia.add(a, ia.negate(b)),
    "neg": ia.negate,
    "mul": lambda a, b: ia.integer_power(a, 2) if a is b else ia.multiply(a, b),
    "div": lambda a, b: ia.multiply(a, ia.reciprocal(b)),
    "abs": ia.absolute,
    "square": lambda a: ia.integer_power(a, 2),
    "pow": lambda a, b: ia.power(a, Interval(*(end.astype(a.low.dtype) for end in b))),
    "sin": lambda a: ia.wave(jnp.sin, a, math.pi / 2),
    "cos": lambda a: ia.wave(jnp.cos, a, 0),
    "tan": ia.tangent,
    "lt": _less,
    "gt": lambda a, b: _less(b, a),
    "le": lambda a, b: _not(_less(b, a)),
    "ge": lambda a, b: _not(_less(a, b)),
    "eq": lambda a, b: Interval(*[jnp.ones_like(a.low, bool)] * 2) if a is b else _equal(a, b),
    "ne": lambda a, b: _not(SIMPLE["eq"](a, b)),
    "not": _not,
    "is_finite": lambda a: Interval(jnp.isfinite(a.magnitude), jnp.ones_like(a.low, bool)),
    "select_n": _select,
}


def apply(equation: Any, operands: list[Array]) -> list[Interval]:
    """The outputs of an equation. An operand that does not depend on x is a plain array."""
    name, dtype = equation.primitive.name, equation.outvars[0].aval.dtype
    if any(isinstance(index, Interval) for index in operands[INDICES.get(name, slice(0))]):
        raise NotImplementedError(f"{name} with an index that depends on x")
    if name == "scatter" and equation.params["update_jaxpr"] is not None:
        raise NotImplementedError(".at[].apply")
    parts = list(map(as_interval, operands))
    if jnp.issubdtype(dtype, jnp.integer):
        if name in ("div", "and", "or", "not", "reduce_and", "reduce_or", "pow", "scatter-add"):
            raise NotImplementedError(f"{name} of integers")
        if name not in EXACT and name not in ("select_n", "convert_element_type"):
            wide = _widest_float()
            (exact,) = _apply(equation, [_convert(part, wide) for part in parts], wide)
            whole = Interval(jnp.ceil(exact.low).astype(dtype), jnp.floor(exact.high).astype(dtype))
            return [_unless_wrapped(whole, exact)]
    return _apply(equation, parts, dtype)


def as_interval(value: Any) -> Interval:
    if isinstance(value, Interval):
        return value
    value = jnp.asarray(value)
    if not jnp.issubdtype(value.dtype, jnp.floating):
        return Interval(value, value)
    return Interval(*(jnp.where(jnp.isnan(value), end, value) for end in (-jnp.inf, jnp.inf)))


def _apply(equation: Any, parts: list[Interval], dtype: Any) -> list[Interval]:
    name, params, a = equation.primitive.name, equation.params, parts[0]

    def bind(*arguments: Any) -> Any:
        return equation.primitive.bind(*arguments, **params)

    if name in EXACT:
        low, high = (bind(*ends) for ends in zip(*parts, strict=True))
        return (
            list(map(Interval, low, high))
            if equation.primitive.multiple_results
            else [Interval(low, high)]
        )
    if name in SIMPLE:
        return [SIMPLE[name](*parts)]
    if name == "scatter-add":
        return [ia.summed(lambda u, v: bind(u, parts[1].low, v), parts[2].low.size, a, parts[2])]
    if name in SUMS:
        return [
            ia.summed(
                bind, math.prod(a.low.shape[k] for k in params.get("axes", [params.get("axis")])), a
            )
        ]
    if name in RISING or name in FALLING or name == "cosh":
        domain = (RISING | FALLING).get(name, (0, math.inf))
        a = Interval(*(jnp.clip(end, *domain) for end in (ia.absolute(a) if name == "cosh" else a)))
        ends = (bind(a.high), bind(a.low)) if name in FALLING else (bind(a.low), bind(a.high))
        growth = 1 + jnp.minimum(a.magnitude, 1e3) ** (2 if name == "erfc" else 1) * (
            name in EXPONENTIAL
        )
        return [ia.outward(*ends, ia.ELEMENTARY * growth)]
    if name == "dot_general":
        terms = math.prod(a.low.shape[k] for k in params["dimension_numbers"][0][0])
        product = functools.partial(
            lax.dot_general,
            dimension_numbers=params["dimension_numbers"],
            precision=lax.Precision.HIGHEST,
        )
        return [ia.bilinear(product, terms, *(_convert(part, dtype) for part in parts))]
    if name == "integer_pow":
        return [ia.integer_power(a, params["y"])]
    if name == "reduce_prod":
        return [_product(a, params["axes"])]
    if name == "convert_element_type" and params["new_dtype"].kind != "c":
        return [_convert(a, params["new_dtype"])]
    raise NotImplementedError(name)


def may_break(equation: Any, operands: list[Array], outputs: list[Interval]) -> Array | bool:
    """Whether the result may jump, or be undefined, or have a slope that JAX does not see."""
    name, a, out = equation.primitive.name, operands[0], outputs[0]
    if name == "stop_gradient":
        return True
    if name in ("sign", "floor", "ceil", "round") or not jnp.issubdtype(
        out.low.dtype, jnp.floating
    ):
        return jnp.any(out.low != out.high)
    is_unbounded = ~jnp.all(jnp.isfinite(out.magnitude))
    domain = (RISING | FALLING | {"pow": (0, math.inf)}).get(name)
    if domain is None or not isinstance(a, Interval):
        return is_unbounded
    is_outside = (a.low < domain[0]) | (a.high > domain[1])
    if name == "pow" and not isinstance(operands[1], Interval):
        is_outside &= operands[1] % 1 != 0
    return is_unbounded | jnp.any(is_outside)
