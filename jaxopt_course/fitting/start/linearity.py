"""Reading from a traced model which of its parameters enter linearly."""

from collections.abc import Callable, Sequence
from itertools import product
from typing import Any, NamedTuple

import jax
from jax.extend import core

from jaxopt_course.tracing.flatten import Layout

# These are linear in all their inexact operands together. An index never is.
_LINEAR = frozenset(
    """add add_any sub neg reduce_sum cumsum real imag conj complex copy reshape squeeze transpose
    rev broadcast_in_dim slice dynamic_slice gather concatenate pad split stack unstack tile
    select_n convert_element_type""".split()  # noqa: SIM905 (a list would take a line for each)
)
_PRODUCTS = frozenset({"mul", "dot_general", "conv_general_dilated"})


class Dependence(NamedTuple):
    parameters: frozenset[int] = frozenset()
    pairs: frozenset[tuple[int, int]] = frozenset()  # Where a second derivative may not be zero.


def linear_parameters(model: Callable[..., Any], layout: Layout) -> tuple[bool, ...]:
    """Flags for some of the model's scalar arguments, in all of which together it is affine."""
    n = layout.size
    jaxpr = jax.make_jaxpr(model)(*[jax.ShapeDtypeStruct((), layout.dtype)] * n)
    found = _merged(_of_outputs(jaxpr, [Dependence(frozenset({i})) for i in range(n)]))
    chosen: list[int] = []
    for i in range(n):
        if not any({(i, j), (j, i)} & found.pairs for j in (i, *chosen)):
            chosen.append(i)
    return tuple(i in chosen for i in range(n))


def _of_outputs(jaxpr: Any, inputs: Sequence[Dependence]) -> list[Dependence]:
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any) -> Dependence:
        return Dependence() if isinstance(atom, core.Literal) else known.get(atom, Dependence())

    for equation in jaxpr.eqns:
        operands = list(map(read, equation.invars))
        if equation.primitive.name == "jit":
            outputs = _of_outputs(equation.params["jaxpr"], operands)
            known |= zip(equation.outvars, outputs, strict=True)
        else:
            known |= dict.fromkeys(equation.outvars, _through(equation, operands))
    return list(map(read, jaxpr.outvars))


def _through(equation: Any, operands: list[Dependence]) -> Dependence:
    name, whole = equation.primitive.name, _merged(operands)
    factors = whole.parameters, whole.parameters
    if name in _PRODUCTS:
        factors = operands[0].parameters, operands[1].parameters
    elif name == "div":
        factors = whole.parameters, operands[1].parameters
    elif name in _LINEAR and equation.outvars[0].aval.dtype.kind in "fc":
        return whole
    return whole._replace(pairs=whole.pairs.union(product(*factors)))


def _merged(operands: Sequence[Dependence]) -> Dependence:
    return Dependence(
        frozenset().union(*(operand.parameters for operand in operands)),
        frozenset().union(*(operand.pairs for operand in operands)),
    )
