"""Seeing into calls, loops and branches, and putting them together again around new bodies."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
from jax import lax

Body = Callable[..., list[Any]]


def bodies(equation: Any) -> tuple[Any, ...]:
    """The programs inside an equation, if `rebuilt` understands all of its parameters."""
    name, params = equation.primitive.name, equation.params
    if name == "jit":
        placed = (*params["in_shardings"], *params["out_shardings"])
        is_placed = any(isinstance(sharding, jax.sharding.Sharding) for sharding in placed)
        return () if is_placed else (params["jaxpr"],)
    if name not in _PARAMETERS or not params.keys() <= _PARAMETERS[name]:
        return ()
    if name == "while":
        return params["cond_jaxpr"], params["body_jaxpr"]
    if name == "cond":
        return params["branches"]
    body = getattr(params["jaxpr"], "jaxpr", params["jaxpr"])
    counts = len(body.invars), len(body.outvars)
    return (params["jaxpr"],) if counts == (len(equation.invars), len(equation.outvars)) else ()


def rebuilt(equation: Any, inner: Sequence[Body], operands: Sequence[Any]) -> list[Any]:
    """The equation's outputs, with these functions in place of its `bodies`."""
    name, params = equation.primitive.name, equation.params
    if name == "jit":
        return inner[0](*operands)
    if name == "cond":
        return lax.switch(operands[0], inner, *operands[1:])
    if name == "while":
        first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        goes_on, step = partial(inner[0], *operands[:first]), inner[1]
        return lax.while_loop(
            lambda carry: goes_on(*carry)[0],
            lambda carry: step(*operands[first:second], *carry),
            list(operands[second:]),
        )
    if name == "scan":
        return _scan(equation, inner[0], operands)
    settings = {key: params[key] for key in ("prevent_cse", "policy")}
    return jax.checkpoint(inner[0], **settings)(*operands)


def _scan(equation: Any, body: Body, operands: Sequence[Any]) -> list[Any]:
    """Versions of JAX record the kinds of operand differently. All give a stacked one an axis."""
    params = equation.params

    def unstacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(a.aval.ndim == b.ndim for a, b in zip(outer, inner, strict=True))

    carried = unstacked(equation.outvars, params["jaxpr"].out_avals)
    stacked = unstacked(equation.invars, params["jaxpr"].in_avals)

    def step(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        outputs = body(*operands[: stacked - carried], *carry, *row)
        return outputs[:carried], outputs[carried:]

    settings = {key: params[key] for key in ("length", "reverse", "unroll")}
    start, rows = list(operands[stacked - carried : stacked]), list(operands[stacked:])
    end, rows = lax.scan(step, start, rows, **settings)
    return [*end, *rows]


_PARAMETERS = {
    "cond": {"branches"},
    "while": {"cond_jaxpr", "body_jaxpr", "cond_nconsts", "body_nconsts"},
    "scan": {"jaxpr", "length", "reverse", "unroll", "num_consts", "num_carry", "ft_in", "ft_out"},
    "remat2": {"jaxpr", "prevent_cse", "policy", "differentiated"},
}
