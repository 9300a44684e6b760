"""Dividing a solve that would fit one kernel into a few: the method's, and the certificate's.

XLA compiles a kernel on one core, so a single one can take twice as long as these. Between them
only a few operations may be left. Where more than about eight are ready at once, as when a loop
sets up its state, the runtime shares them among its threads, which takes as long as a small fit.
"""

from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import jax
from jax.extend import core

from jaxopt_course.engine.batching.kernel import as_one_kernel
from jaxopt_course.engine.batching.loops import loop_of_method
from jaxopt_course.engine.batching.packing import with_packed_state
from jaxopt_course.tracing.jaxprs import Program, as_equation, equations, with_parts

# A stretch of fewer operations makes only a few fusions, and a kernel would add to them.
SHORTEST = 200


def in_a_few_kernels(small: Program) -> Program:
    trips = loop_of_method(small)
    return replace(small, jaxpr=_divided(trips, small.jaxpr)) if trips else small


def _divided(trips: Any, jaxpr: Any) -> Any:
    """An equation that is most of the program stands apart, with a kernel on either side.

    If it is a loop, of rounds or of reviews, its body is divided in turn. Otherwise it is the
    rescue, which is left to XLA. A kernel also ends with the method's loop, `trips`.
    """
    body, lengths = list(jaxpr.eqns), list(map(_length, jaxpr.eqns))
    at, cuts = lengths.index(max(lengths)), set()
    is_apart = 2 * lengths[at] > sum(lengths) and body[at] is not trips
    if is_apart and _is_one_loop(body[at]):
        body[at : at + 1] = with_packed_state(body[at], partial(_divided, trips))
        at += 1
    if is_apart:
        cuts = {at, at + 1}
    cuts |= {i + 1 for i, equation in enumerate(body) if equation is trips}

    divided = []
    for start, end in pairwise(sorted({0, *cuts, len(body)})):
        stretch = body[start:end]
        needed = [*(v for equation in body[end:] for v in equation.invars), *jaxpr.outvars]
        stays = (is_apart and start == at) or sum(map(_length, stretch)) < SHORTEST
        divided += stretch if stays else [_as_kernel(jaxpr, stretch, needed)]
    return jaxpr.replace(eqns=divided)


def _is_one_loop(equation: Any) -> bool:
    """A loop under `vmap` has a condition for each lane."""
    is_loop = equation.primitive.name == "while"
    return is_loop and not equation.params["cond_jaxpr"].jaxpr.outvars[0].aval.shape


def _length(equation: Any) -> int:
    return 1 + sum(1 for inner in core.jaxprs_in_params(equation.params) for _ in equations(inner))


def _as_kernel(parent: Any, stretch: list[Any], needed: list[Any]) -> Any:
    """One equation that runs these, and gives those of their results that are needed."""
    made = {v for equation in stretch for v in equation.outvars}
    inputs = [v for v in _variables([v for e in stretch for v in e.invars]) if v not in made]
    outputs = [v for v in _variables(needed) if v in made]
    run = partial(jax.core.eval_jaxpr, with_parts(parent, inputs, outputs, stretch), ())
    return as_equation(as_one_kernel(run), inputs, outputs)


def _variables(atoms: list[Any]) -> list[Any]:
    """Each once, without the literals."""
    return list(dict.fromkeys(atom for atom in atoms if isinstance(atom, core.Var)))
