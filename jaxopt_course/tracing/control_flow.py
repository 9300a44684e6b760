"""Seeing into calls, loops and branches, and putting them together again around new bodies."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
from jax import Array, lax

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


def rebuilt(equation: Any, inner: Sequence[Body], operands: Sequence[Array]) -> list[Any]:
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


def carried(equation: Any) -> range:
    """The places of the operands that a loop passes from one trip to the next."""
    name, count = equation.primitive.name, len(equation.invars)
    if name != "scan":
        return range(count - len(equation.outvars), count) if name == "while" else range(0)

    # Versions of JAX record the kinds of operand differently. All give a stacked one an axis.
    def unstacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(a.aval.ndim == b.ndim for a, b in zip(outer, inner, strict=True))

    body = equation.params["jaxpr"]
    end = unstacked(equation.invars, body.in_avals)
    return range(end - unstacked(equation.outvars, body.out_avals), end)


def _scan(equation: Any, body: Body, operands: Sequence[Array]) -> list[Any]:
    places = carried(equation)

    def step(carry: list[Array], row: list[Any]) -> tuple[list[Any], list[Any]]:
        outputs = body(*operands[: places.start], *carry, *row)
        return outputs[: len(places)], outputs[len(places) :]

    settings = {key: equation.params[key] for key in ("length", "reverse", "unroll")}
    start, rows = list(operands[places.start : places.stop]), list(operands[places.stop :])
    end, rows = lax.scan(step, start, rows, **settings)
    return [*end, *rows]


_PARAMETERS = {
    "cond": {"branches"},
    "while": {"cond_jaxpr", "body_jaxpr", "cond_nconsts", "body_nconsts"},
    "scan": {"jaxpr", "length", "reverse", "unroll", "num_consts", "num_carry", "ft_in", "ft_out"},
    "remat2": {"jaxpr", "prevent_cse", "policy", "differentiated"},
}
