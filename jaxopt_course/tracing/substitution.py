"""Replacing some operations of a program, in its loops and calls too.

A rule takes the types of an equation's operands and its parameters, and returns a function to call
in its place, or None. It names every parameter that it understands, and is not applied to an
equation that sets any other, such as one from a later JAX.
"""

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from jax import Array
from jax.extend import core

from jaxopt_course.tracing.jaxprs import Program, as_equation
from jaxopt_course.tracing.meshes import is_split

DTYPES = frozenset(map(np.dtype, ["bool", "int32", "int64", "uint32", "float32", "float64"]))

Spelling = Callable[..., Array] | None
Rule = Callable[..., Spelling]
Rules = Mapping[str, Rule]
# It returns the equation to put in place of one, or None to look inside that one.
Replacement = Callable[[Any], Any]


def substituted(program: Program, rules: Rules) -> Program:
    return with_equations(program, partial(by_rules, rules))


def by_rules(rules: Rules, equation: Any) -> Any:
    """The equation to put in place of this one, if a rule applies."""
    spelling = _spelling(equation, rules.get(equation.primitive.name))
    if spelling is None:
        return None
    shape = equation.outvars[0].aval.shape
    return as_equation(lambda *a: spelling(*a).reshape(shape), equation.invars, equation.outvars)


def with_equations(program: Program, replacement: Replacement) -> Program:
    return replace(program, jaxpr=_in_value(program.jaxpr, replacement))


def _in_value(value: Any, replacement: Replacement) -> Any:
    """A jaxpr, or another parameter of an equation. What needs no change keeps its identity."""
    if isinstance(value, core.Jaxpr):
        equations = [_in_equation(equation, replacement) for equation in value.eqns]
        return value if _same(equations, value.eqns) else value.replace(eqns=equations)
    if isinstance(value, core.ClosedJaxpr):
        inner = _in_value(value.jaxpr, replacement)
        return value if inner is value.jaxpr else value.replace(jaxpr=inner)
    if type(value) is tuple:
        items = tuple(_in_value(item, replacement) for item in value)
        return value if _same(items, value) else items
    return value


def _same(new: Any, old: Any) -> bool:
    return all(a is b for a, b in zip(new, old, strict=True))


def _in_equation(equation: Any, replacement: Replacement) -> Any:
    if equation.primitive.name == "shard_map":  # The types inside it hold only on its mesh.
        return equation
    if (replaced := replacement(equation)) is not None:
        return replaced
    params = {name: _in_value(value, replacement) for name, value in equation.params.items()}
    is_unchanged = _same(params.values(), equation.params.values())
    return equation if is_unchanged else equation.replace(params=params)


def _spelling(equation: Any, rule: Rule | None) -> Spelling:
    if rule is None:
        return None
    operands = [v.aval for v in equation.invars]
    params = {name: value for name, value in equation.params.items() if value is not None}
    is_understood = params.keys() <= inspect.signature(rule).parameters.keys()
    first = operands[equation.primitive.name == "select_n"]  # Its first operand is the choice.
    is_plain = equation.outvars[0].aval.dtype == first.dtype in DTYPES
    if not is_understood or not is_plain or any(map(is_split, operands)):
        return None
    return rule(*operands, **params)


def grouped(array: Array, first: Any, last: Any) -> Array:
    """The array with three axes: the `first` ones, the rest, and the `last` ones."""
    groups = first, [i for i in range(array.ndim) if i not in (*first, *last)], last
    sizes = [math.prod(array.shape[i] for i in group) for group in groups]
    return array.transpose([i for group in groups for i in group]).reshape(sizes)
