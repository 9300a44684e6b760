"""Compiling the small loops of a solve as kernels, where the whole solve cannot be one.

From some tens of unknowns, the Hessian of the verdict is too large for a kernel, and its factor
comes from LAPACK. The method's own loop, which runs far more often, usually still fits.
"""

from typing import Any

import jax

from jaxopt_course.engine.batching.kernel import (
    LARGEST_ARRAY,
    PRIMITIVES,
    as_one_kernel,
    fits_one_kernel,
)
from jaxopt_course.engine.batching.rewrite import FOR_KERNEL, FOR_ONE_SOLVE, respelled
from jaxopt_course.tracing.jaxprs import Program, alone, as_equation, equations
from jaxopt_course.tracing.substitution import by_rules, with_equations


def for_one_kernel(program: Program) -> Program | None:
    """The program, respelled, if it then fits one kernel."""
    if program.largest_array > LARGEST_ARRAY or program.primitives - PRIMITIVES - set(FOR_KERNEL):
        return None
    small = respelled(program)
    return small if fits_one_kernel(small) else None


def with_small_loops_as_kernels(program: Program) -> Program | None:
    """None if the method's loop does not fit."""
    trips = loop_of_method(program)
    main = trips and _as_kernel(program, trips)
    if not main:
        return None

    def replacement(equation: Any) -> Any:
        kernel = main if equation is trips else _as_kernel(program, equation)
        return kernel or by_rules(FOR_ONE_SOLVE, equation)

    return with_equations(program, replacement)


def loop_of_method(program: Program) -> Any:
    """The first loop inside the outermost one, as `core/loop.py` lays them out, or None.

    A mistake here would only cost time.
    """
    outer = _first_loop(program.jaxpr)
    return outer and _first_loop(outer.params["body_jaxpr"].jaxpr)


def _first_loop(jaxpr: Any) -> Any:
    return next((e for e in equations(jaxpr) if e.primitive.name == "while"), None)


def _as_kernel(parent: Program, equation: Any) -> Any:
    """An equation that runs this one as a kernel, if it is a loop that fits."""
    if equation.primitive.name != "while":
        return None
    outputs = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in equation.outvars]
    loop = for_one_kernel(Program(alone(parent.jaxpr, equation), (), outputs))
    if loop is None:
        return None
    return as_equation(as_one_kernel(lambda *a: loop.on(a)), equation.invars, equation.outvars)
