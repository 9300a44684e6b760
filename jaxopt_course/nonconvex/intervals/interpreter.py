"""Running a traced function on intervals. What does not depend on x is computed as usual."""

from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core

from jaxopt_course.nonconvex.intervals import rules
from jaxopt_course.nonconvex.intervals.arithmetic import Interval
from jaxopt_course.nonconvex.intervals.undefined import with_nan
from jaxopt_course.tracing.jaxprs import Program, constants_of

# An interval, and where the value may be NaN instead. Or an array that does not depend on x.
Value = tuple[Any, Array | None]

CALLS = frozenset(
    {"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2"}
)


def enclose(function: Callable[[Array], Array], box: Interval) -> tuple[Interval, Array]:
    """Bounds on the function over the box, and whether it is certainly continuous there.

    It raises NotImplementedError with the name of an operation that has no rule.
    """
    program, captured = Program.trace(function, box.low)
    breaks: list[Any] = [False]
    constants = list(map(_known, program.constants(captured)))
    ((output, _),) = _run(program.jaxpr, constants, [(box, jnp.zeros_like(box.low, bool))], breaks)
    return rules.as_interval(output), ~jnp.any(jnp.stack(breaks))


def _known(array: Any) -> Value:
    return array, None


def _run(jaxpr: Any, constants: list[Value], arguments: list[Value], breaks: list[Any]) -> Any:
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def read(variable: Any) -> Value:
        if isinstance(variable, core.Literal):
            return _known(jnp.asarray(variable.val, cast(Any, variable.aval).dtype))
        return values[variable]

    for equation in _needed(jaxpr):
        inputs = list(map(read, equation.invars))
        operands = [operand for operand, _ in inputs]
        if equation.primitive.name in CALLS:
            inner = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
            own = list(map(_known, constants_of(inner)))
            outputs = _run(getattr(inner, "jaxpr", inner), own, inputs, breaks)
        elif any(isinstance(operand, Interval) for operand in operands):
            masks = [jnp.isnan(operand) if mask is None else mask for operand, mask in inputs]
            with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
                ends, masks = with_nan(equation, operands, masks, rules.apply(equation, operands))
                breaks.append(rules.may_break(equation, operands, ends))
            outputs = zip(ends, masks, strict=True)
        else:
            arrays = equation.primitive.bind(*operands, **equation.params)
            outputs = map(_known, arrays if equation.primitive.multiple_results else [arrays])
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
