"""Replacing some operations of a program, in its loops and calls too.

A rule takes the types of an equation's operands and its parameters, and returns a function to call
in its place, or None. It names every parameter that it understands, and is not applied to an
equation that sets any other, such as one from a later JAX.
"""

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from jax import Array
from jax.extend import core

from jaxopt_course.tracing.jaxprs import Program, as_equation
from jaxopt_course.tracing.meshes import is_split

DTYPES = frozenset(map(np.dtype, ["bool", "int32", "int64", "uint32", "float32", "float64"]))

Spelling = Callable[..., Array] | None
Rules = Mapping[str, Callable[..., Spelling]]


def substituted(program: Program, rules: Rules) -> Program:
    return replace(program, jaxpr=_in_value(program.jaxpr, rules))


def _in_value(value: Any, rules: Rules) -> Any:
    """A jaxpr, or another parameter of an equation. What needs no change keeps its identity."""
    if isinstance(value, core.Jaxpr):
        equations = [_in_equation(equation, rules) for equation in value.eqns]
        return value if _same(equations, value.eqns) else value.replace(eqns=equations)
    if isinstance(value, core.ClosedJaxpr):
        inner = _in_value(value.jaxpr, rules)
        return value if inner is value.jaxpr else value.replace(jaxpr=inner)
    if type(value) is tuple:
        items = tuple(_in_value(item, rules) for item in value)
        return value if _same(items, value) else items
    return value


def _same(new: Any, old: Any) -> bool:
    return all(a is b for a, b in zip(new, old, strict=True))


def _in_equation(equation: Any, rules: Rules) -> Any:
    if equation.primitive.name == "shard_map":  # The types inside it hold only on its mesh.
        return equation
    if spelling := _spelling(equation, rules.get(equation.primitive.name)):
        shape = equation.outvars[0].aval.shape
        return as_equation(
            lambda *a: spelling(*a).reshape(shape), equation.invars, equation.outvars
        )
    params = {name: _in_value(value, rules) for name, value in equation.params.items()}
    is_unchanged = _same(params.values(), equation.params.values())
    return equation if is_unchanged else equation.replace(params=params)


def _spelling(equation: Any, rule: Callable[..., Spelling] | None) -> Spelling:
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
