"""Running a traced function on intervals. What does not depend on x is computed as usual."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core

from jaxopt_course.core.jaxprs import Program
from jaxopt_course.nonconvex.intervals import rules
from jaxopt_course.nonconvex.intervals.arithmetic import Interval

CALLS = frozenset(
    {"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2"}
)


def enclose(function: Callable[[Array], Array], box: Interval) -> tuple[Interval, Array]:
    """Bounds on the function over the box, and whether it is certainly continuous there.

    It raises NotImplementedError with the name of an operation that has no rule.
    """
    program, captured = Program.trace(function, box.low)
    breaks: list[Any] = [False]
    (output,) = _run(program.jaxpr, program.constants(captured), [box], breaks)
    if not isinstance(output, Interval):
        output = Interval(*[jnp.asarray(output)] * 2)
    return output, ~jnp.any(jnp.stack(breaks))


def _run(jaxpr: Any, constants: list[Any], arguments: list[Any], breaks: list[Any]) -> list[Any]:
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def read(variable: Any) -> Any:
        is_literal = isinstance(variable, core.Literal)
        return jnp.asarray(variable.val, variable.aval.dtype) if is_literal else values[variable]

    for equation in _needed(jaxpr):
        operands = list(map(read, equation.invars))
        if equation.primitive.name in CALLS:
            inner = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
            outputs = _run(
                getattr(inner, "jaxpr", inner), getattr(inner, "consts", []), operands, breaks
            )
        elif any(isinstance(operand, Interval) for operand in operands):
            with jax.numpy_rank_promotion("allow"):
                outputs = rules.apply(equation, operands)
                breaks.append(rules.may_break(equation, operands, outputs))
        else:
            outputs = equation.primitive.bind(*operands, **equation.params)
            outputs = outputs if equation.primitive.multiple_results else [outputs]
        values.update(zip(equation.outvars, outputs, strict=True))
    return list(map(read, jaxpr.outvars))


def _needed(jaxpr: Any) -> list[Any]:
    """The equations that the outputs depend on, so that an `aux` output needs no rules."""
    wanted, kept = set(map(id, jaxpr.outvars)), []
    for equation in reversed(jaxpr.eqns):
        if wanted.intersection(map(id, equation.outvars)):
            wanted.update(map(id, equation.invars))
            kept.append(equation)
    return kept[::-1]
