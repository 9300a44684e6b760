"""Having XLA compile a whole small loop into one CPU kernel.

XLA's CPU runtime dispatches each operation of a loop body separately, which on a small problem
costs ten times the arithmetic. From JAX 0.12.1 it compiles a loop whole, unasked, if the loop reads
little memory. An undocumented attribute asks it to do the same for a longer call. JAX 0.10.2 knows
that attribute too, but fails to compile if the call holds an operation that needs the runtime, such
as a scatter or a LAPACK routine. No one can catch that failure inside the user's own `jit`. So the
attribute is used only on the versions that it was tested on, only for a batch, and only on programs
made entirely of operations that are known to work.

Set the environment variable JAXOPT_COURSE_SINGLE_KERNEL=0 to turn off this and all rewriting.
"""

import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxopt_course.tracing.jaxprs import Program, equations, names
from jaxopt_course.tracing.substitution import DTYPES

TAKES_ATTRIBUTE = {(0, 10, 2), (0, 12, 2)}
FIRST_AUTOMATIC = (0, 12, 1)

# Larger arrays repay the dispatch, and XLA shares their work among its threads.
LARGEST_ARRAY = 2**14
# From 4,096 terms in all, XLA calls a library for a reduction.
LARGEST_REDUCED = 4000
# A product with a larger shared matrix is far quicker for many vectors at once than in turn.
LARGEST_OPERAND = 2**13
# The time to compile one kernel grows faster than its length.
MOST_OPERATIONS = 20_000

PRIMITIVES = names(
    """
    while cond scan jit closed_call custom_jvp_call custom_vjp_call custom_vmap_call stop_gradient
    add add_any sub mul div rem neg sign abs max min clamp floor ceil round square integer_pow pow
    sqrt rsqrt cbrt exp exp2 expm1 log log2 log1p logistic erf erfc lgamma digamma one_minus_square
    sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh
    eq ne lt le gt ge is_finite select_n and or not xor shift_left shift_right_logical
    convert_element_type copy iota broadcast_in_dim reshape squeeze transpose rev pad
    slice dynamic_slice dynamic_update_slice gather concatenate split stack unstack tile
    reduce_sum reduce_prod reduce_max reduce_min reduce_and reduce_or argmin argmax cumsum
    dot_general polynomial bitcast_convert_type reshard reduce_precision
    annihilating_mul with_nan_cotangent
    """
)
_REDUCTIONS = "reduce_", "arg", "cum"


def is_switched_off() -> bool:
    return os.environ.get("JAXOPT_COURSE_SINGLE_KERNEL") == "0"


def _can_mark() -> bool:
    # With several devices, XLA may put communication inside the loop, except under `shard_map`.
    is_alone = jax.device_count() == 1 or jax.sharding.get_abstract_mesh().are_all_axes_manual
    return is_alone and jax.__version_info__ in TAKES_ATTRIBUTE


def fits_one_kernel(program: Program) -> bool:
    if jax.__version_info__ < FIRST_AUTOMATIC and not _can_mark():
        return False
    computed = (v for equation in equations(program.jaxpr) for v in equation.outvars)
    values = (v.aval for v in (*program.jaxpr.invars, *program.jaxpr.constvars, *computed))
    return (
        program.primitives <= PRIMITIVES
        and program.largest_array <= LARGEST_ARRAY
        and program.length <= MOST_OPERATIONS
        and all(value.dtype in DTYPES for value in values)
        and not any(map(_calls_a_library, equations(program.jaxpr)))
    )


def _calls_a_library(equation: Any) -> bool:
    """XLA writes its own code for a product of a matrix and a vector, but not of two matrices."""
    name, operands = equation.primitive.name, [operand.aval for operand in equation.invars]
    if name != "dot_general":
        return name.startswith(_REDUCTIONS) and operands[0].size > LARGEST_REDUCED
    larger = max(a.size for a in operands)
    is_a_sum = larger == min(a.size for a in operands)
    limit = LARGEST_REDUCED if is_a_sum else LARGEST_OPERAND
    return min(a.ndim for a in operands) > 1 or larger > limit


def as_one_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, which only runs programs that fit, marked for a CPU to compile whole."""
    if not _can_mark():
        return function

    def marked(*arguments: Any) -> Any:
        # Tracing comes first, or every operation inside would get the attribute too.
        program, captured = Program.trace(function, *arguments)
        inputs = [*captured, *jax.tree.leaves(arguments)]
        operands = {i: value for i, value in enumerate(inputs) if jnp.size(value)}

        def run(operands: dict[int, Array]) -> Any:
            values = [
                operands[i] if i in operands else jnp.zeros_like(v) for i, v in enumerate(inputs)
            ]
            # XLA can abort if the call has an operand that it never reads, so each is read.
            glimpse = sum(jnp.ravel(v)[0].astype(np.float32) for v in operands.values())
            # JAX traces some operations, such as a scan, only as it lowers them. Their inner calls
            # would inherit the attribute, with none of these precautions.
            with set_xla_metadata(xla_cpu_small_call="false", inlineable="true"):
                return program(values[: len(captured)], values[len(captured) :]), glimpse

        call, lifted = Program.trace(jax.jit(run), operands)
        # XLA also aborts if it can see that an operand is a constant, and a loop starts from it.
        lifted, operands = lax.optimization_barrier((lifted, operands))
        with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
            outputs = call(lifted, operands)
        return lax.optimization_barrier(outputs)[0]

    return marked
