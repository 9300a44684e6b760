"""Turning a program's arrays, and if need be its numbers, into arguments."""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from jaxopt_course.tracing.control_flow import bodies, rebuilt
from jaxopt_course.tracing.jaxprs import as_equation, with_parts


class Lifted(NamedTuple):
    """Its inputs are the arrays and the numbers, as `signature` lists them, and then the rest."""

    jaxpr: Any
    arrays: list[Any]  # The variables.
    numbers: list[Any]

    def __call__(self, arrays: list[Any], numbers: list[Any], *arguments: Any) -> list[Any]:
        return jax.core.eval_jaxpr(self.jaxpr, [], *arrays, *numbers, *arguments)

    def unpack(self, vectors: list[Any]) -> list[Any]:
        """The numbers, from one vector for each dtype."""
        dtypes = dict.fromkeys(variable.aval.dtype for variable in self.numbers)
        entries = dict(zip(dtypes, map(iter, vectors), strict=True))
        return [next(entries[variable.aval.dtype]) for variable in self.numbers]


def lift(jaxpr: Any, lifts_numbers: bool) -> Lifted:
    opened = getattr(jaxpr, "jaxpr", jaxpr)
    arrays = list(opened.constvars)
    numbers: list[Any] = []

    def read(atom: Any) -> Any:
        if not isinstance(atom, core.Literal) or not (np.ndim(atom.val) or lifts_numbers):
            return atom
        (arrays if np.ndim(atom.val) else numbers).append(variable := core.Var(atom.aval))
        return variable

    equations = []
    for equation in opened.eqns:
        equation = equation.replace(invars=list(map(read, equation.invars)))
        inner = [lift(body, lifts_numbers) for body in bodies(equation)]
        if any(body.arrays or body.numbers for body in inner):
            values = [
                [[core.Var(variable.aval) for variable in kind] for kind in body[1:]]
                for body in inner
            ]
            arrays += [variable for own in values for variable in own[0]]
            numbers += [variable for own in values for variable in own[1]]
            call = partial(_with_values, equation, inner)
            equation = as_equation(call, (values, equation.invars), equation.outvars)
        equations.append(equation)
    outputs = list(map(read, opened.outvars))
    inputs = [*arrays, *numbers, *opened.invars]
    return Lifted(with_parts(opened, inputs, outputs, equations), arrays, numbers)


def _with_values(equation: Any, inner: list[Lifted], values: list[Any], operands: Any) -> Any:
    filled = [partial(body.__call__, *own) for body, own in zip(inner, values, strict=True)]
    return rebuilt(equation, filled, operands)
