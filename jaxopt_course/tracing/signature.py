"""What a traced program computes, split into its structure, its arrays and its numbers.

Two programs with one structure can share a compiled solve, given their own arrays and numbers.
"""

import weakref
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxopt_course.tracing.control_flow import bodies
from jaxopt_course.tracing.equality import Hashed, by_value
from jaxopt_course.tracing.jaxprs import alone, constants_of, is_inexact

# Their derivative rules are Python functions that JAX has not yet run. So those are traced too.
CUSTOM = frozenset({"custom_jvp_call", "custom_vjp_call"})
# A solve takes derivatives up to this order.
ORDERS = 2


class Signature(NamedTuple):
    structure: Hashed
    arrays: list[Any]
    numbers: list[Any]  # Literals.
    rules: list[list[Any]]  # For each custom derivative rule, the arrays that it closes over.

    @property
    def packed_numbers(self) -> list[np.ndarray]:
        """One vector for each dtype."""
        groups: dict[np.dtype, list[Any]] = {}
        for number in self.numbers:
            groups.setdefault(number.aval.dtype, []).append(number.val)
        return [np.array(values, dtype) for dtype, values in groups.items()]

    @property
    def whole(self) -> Hashable:
        """A key for the program with its values left in."""
        return self.structure, by_value(self.arrays), by_value(self.packed_numbers)


# JAX hands out the same object for a function that it has cached, as it does most of `jax.numpy`.
_known: weakref.WeakKeyDictionary[Any, Signature] = weakref.WeakKeyDictionary()


def signature(jaxpr: Any, within: tuple[Hashable, ...] = ()) -> Signature:
    """`within` holds the functions whose derivative rules led to this program."""
    arrays, numbers, rules = list(constants_of(jaxpr)), [], []
    opened = getattr(jaxpr, "jaxpr", jaxpr)
    inputs = [*opened.constvars, *opened.invars]
    places = {variable: i for i, variable in enumerate(inputs)}
    parts: list[Hashable] = [len(arrays), *(variable.aval for variable in inputs)]

    def read(atom: Any) -> Hashable:
        if not isinstance(atom, core.Literal):
            return places[atom]
        if np.ndim(atom.val):
            arrays.append(atom.val)
        else:
            numbers.append(atom)
        return atom.aval

    for equation in opened.eqns:
        parts += [equation.primitive, equation.ctx, *map(read, equation.invars)]
        inner = bodies(equation)
        for body in inner:
            found = _remembered(body, within)
            parts.append(found.structure)
            arrays += found.arrays
            numbers += found.numbers
            rules += found.rules
        if equation.primitive.name in CUSTOM:
            key, closed_over = _with_rule(opened, equation, within)
            parts.append(key)
            rules.append(closed_over)
        else:
            for name, value in equation.params.items():
                parts += [name, _parameter(value, inner, within)]
        for variable in equation.outvars:
            places[variable] = len(places)
    parts += [None, *map(read, opened.outvars)]
    return Signature(Hashed(*parts), arrays, numbers, rules)


def _remembered(jaxpr: Any, within: tuple[Hashable, ...]) -> Signature:
    if jaxpr in _known:
        return _known[jaxpr]
    found = signature(jaxpr, within)
    if not (within and found.rules):
        _known[jaxpr] = found
    return found


def _parameter(value: Any, inner: tuple[Any, ...], within: tuple[Hashable, ...]) -> Hashable:
    """A program that is not among the `inner` ones cannot be given new values, so they count."""
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        return None if any(value is body for body in inner) else _remembered(value, within).whole
    if isinstance(value, tuple) and not all(type(item) is int for item in value):
        return tuple(_parameter(item, inner, within) for item in value)
    return value if type(value) is tuple else by_value(value)


def _with_rule(parent: Any, equation: Any, within: tuple[Hashable, ...]) -> tuple[Hashable, list]:
    primal = _parameter(equation.params["call_jaxpr"], (), within)
    if len(within) >= ORDERS or primal in within:  # Most rules call their own function.
        return primal, []
    call = alone(parent, equation)

    def derivative(*operands: Any) -> Any:
        moving = {
            i: operand
            for i, operand in enumerate(operands)
            if i >= equation.params["num_consts"] and is_inexact(operand)
        }

        def function(moving: dict[int, Any]) -> list[Any]:
            filled = (moving.get(i, operand) for i, operand in enumerate(operands))
            return list(filter(is_inexact, jax.core.eval_jaxpr(call, [], *filled)))

        if equation.primitive.name == "custom_jvp_call":
            return jax.jvp(function, (moving,), (jax.tree.map(jnp.copy, moving),))
        values, pull = jax.vjp(function, moving)
        return values, pull(jax.tree.map(jnp.copy, values))

    try:
        rule = jax.make_jaxpr(derivative)(*(variable.aval for variable in call.invars))
    except jax.errors.UnexpectedTracerError:
        raise
    except Exception as error:  # A rule may refuse. Only a solve that needs it has to fail.
        return (primal, type(error).__name__), []
    found = signature(rule, (*within, primal))
    return (primal, found.whole), found.arrays
