"""Respelling a program in the operations that XLA compiles well for a CPU.

A scatter (the gradient of `x[indices]`) and a product of two matrices (which a Hessian makes of any
`A @ x`) are calls to XLA's runtime, so they would keep a loop out of the single kernel. On small
arrays both can be written as loops. A long sum or maximum does not use the vector units unless it
is folded in halves, nor does a product at the highest precision. A sine is computed again wherever
it is read, unless that is prevented. The values are the same, up to the order of a sum.
"""

import math
from collections.abc import Callable
from functools import partial, reduce, wraps
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.engine.batching.kernel import LARGEST_OPERAND, LARGEST_REDUCED
from jaxopt_course.tracing.jaxprs import Program
from jaxopt_course.tracing.substitution import Rule, Rules, Spelling, grouped, substituted

# XLA adds up more terms than this one at a time, in a pass of their own.
LONGEST_SUM = 32
# A large array is summed over an axis of up to this length by adding its slices.
SHORT_AXIS = 8
# Each fold doubles the code that computes the terms.
MOST_FOLDS = 3
# Outside a kernel, folding repays its compiling for these lengths. Longer ones go to a library.
WORTH_FOLDING = range(256, 4096)

_times = partial(jnp.matmul, precision=lax.Precision.DEFAULT)


def respelled(program: Program) -> Program:
    """For a program of small arrays, to fit it into one kernel."""
    return substituted(program, FOR_KERNEL)


def for_lockstep(program: Program) -> Program:
    return substituted(program, _ALWAYS)


def with_folded_vectors(program: Program) -> Program:
    """For one solve at a time. The sums, maxima and products of plain vectors change too."""
    return substituted(program, FOR_ONE_SOLVE)


def _for_vectors(rule: Rule) -> Rule:
    @wraps(rule)
    def narrowed(*operands: Any, **params: Any) -> Spelling:
        applies = all(a.ndim == 1 and a.size in WORTH_FOLDING for a in operands)
        return rule(*operands, **params) if applies else None

    return narrowed


def _before_the_usual(rules: Rules) -> Rules:
    """Where one of these rules does not apply, the one that every schedule has is tried."""

    def either(first: Rule, second: Rule) -> Rule:
        return wraps(first)(lambda *a, **params: first(*a, **params) or second(*a, **params))

    both = {name: either(rules[name], _ALWAYS[name]) for name in rules.keys() & _ALWAYS.keys()}
    return {**_ALWAYS, **rules, **both}


def _folded(terms: Array, merge: Any = jnp.add, folds: int = MOST_FOLDS) -> Array:
    """The reduction over the last axis, by merging one half with the other."""
    half, is_odd = divmod(terms.shape[-1], 2)
    if terms.shape[-1] <= LONGEST_SUM or not folds:
        return (jnp.sum if merge is jnp.add else jnp.max)(terms, axis=-1)
    total = _folded(merge(terms[..., :half], terms[..., half : 2 * half]), merge, folds - 1)
    return merge(total, terms[..., -1]) if is_odd else total


def _reduction(merge: Any, terms: Any, axes: tuple[int, ...]) -> Spelling:
    count = math.prod(terms.shape[i] for i in axes)
    if count <= LONGEST_SUM or terms.dtype.kind != "f":
        return None
    if merge is jnp.add and count < terms.size <= LARGEST_OPERAND:  # Several sums make one product.
        return lambda terms: _times(grouped(terms, (), axes)[0], jnp.ones(count, terms.dtype))
    return lambda terms: _folded(grouped(terms, (), axes), merge)


def _sum_of_slices(terms: Any, axes: tuple[int, ...]) -> Spelling:
    """The library for large sums is slow over a short axis, such as the classes of a softmax."""
    is_short = len(axes) == 1 and 1 < terms.shape[axes[0]] <= SHORT_AXIS
    if not is_short or terms.size <= LARGEST_REDUCED or terms.dtype.kind != "f":
        return None
    return lambda terms: reduce(jnp.add, jnp.unstack(terms, axis=axes[0]))


def _once(function: Callable[[Array], Array], operand: Any) -> Spelling:
    """XLA takes the function for cheap, and copies it into every loop that reads its result. It
    never copies a division. So the result is divided by a one that XLA cannot see through."""

    def once(x: Array) -> Array:
        value = function(x)
        return value / jnp.where(value == value, jnp.ones_like(value), value)

    return once if operand.dtype.kind == "f" else None


def _at_default_precision(
    a: Any, b: Any, dimension_numbers: Any, precision: Any = (), preferred_element_type: Any = None
) -> Spelling:
    """A CPU gives every `Precision` all the digits, but uses its vector units only for this one."""
    if not isinstance(precision, tuple) or set(precision) <= {lax.Precision.DEFAULT}:
        return None
    return lambda a, b: lax.dot_general(
        a, b, dimension_numbers, lax.Precision.DEFAULT, preferred_element_type
    )


def _product(
    a: Any, b: Any, dimension_numbers: Any, precision: Any = (), preferred_element_type: Any = None
) -> Spelling:
    """The preferred type is the result's. A CPU gives every `Precision` all the digits."""
    if not isinstance(precision, tuple):  # It names an algorithm.
        return None
    (a_summed, b_summed), (a_shared, b_shared) = dimension_numbers
    is_for_xla = min(a.ndim, b.ndim) <= 1 and not (a.shape == b.shape and a.size > LONGEST_SUM)
    if is_for_xla or a.dtype != b.dtype or a.dtype.kind != "f":
        return None

    def multiply(a: Array, b: Array) -> Array:
        a, b = grouped(a, a_shared, a_summed), grouped(b, b_shared, b_summed)
        if a.size * b.shape[1] <= LARGEST_REDUCED or a.shape[1] == b.shape[1] == 1:
            return _folded(a[:, :, None] * b[:, None])
        return lax.map(lambda pair: by_rows(*pair), (a, b))

    def by_rows(a: Array, b: Array) -> Array:
        return by_rows(b, a).T if len(a) > len(b) else lax.map(partial(_times, b), a)

    return multiply


def _scatter(
    combiner: str | None,
    *operands: Any,
    dimension_numbers: Any,
    mode: Any,
    update_jaxpr: Any = None,
    update_consts: tuple = (),
    indices_are_sorted: bool = False,
    unique_indices: bool = False,
) -> Spelling:
    """The last two parameters are only hints. `.at[].apply` sets a combiner of its own."""
    operations = update_jaxpr and [equation.primitive.name for equation in update_jaxpr.eqns]
    if operations != (combiner and [combiner]) or update_consts or mode not in _MODES:
        return None

    def scatter(array: Array, indices: Array, updates: Array) -> Array:
        targets = _targets(array.shape, indices, updates.shape, dimension_numbers, mode)

        def apply(flat: Array, update: tuple[Array, Array]) -> tuple[Array, None]:
            target, value = update
            old = lax.dynamic_index_in_dim(flat, target, keepdims=False)
            new = old + value if combiner else value
            return lax.dynamic_update_index_in_dim(flat, new, target, 0), None

        # Unsigned positions spare each update the tests for a negative one.
        changes = targets.ravel().astype(jnp.uint32), updates.ravel()
        return lax.scan(apply, jnp.pad(array.ravel(), (0, 1)), changes)[0][:-1]

    return scatter if all(operand.size for operand in operands) else None


def _targets(shape: Any, indices: Array, updates_shape: Any, numbers: Any, mode: Any) -> Array:
    """Each update's flat position, from the matching gather. A dropped one goes past the end."""
    single = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    window = (updates_shape[i] for i in numbers.update_window_dims)
    sizes = [1 if axis in single else next(window) for axis in range(len(shape))]
    positions = jnp.arange(math.prod(shape), dtype=jnp.int32).reshape(shape)
    mode = mode if mode == lax.GatherScatterMode.CLIP else lax.GatherScatterMode.FILL_OR_DROP
    gather = lax.GatherDimensionNumbers(*numbers)
    return lax.gather(positions, indices, gather, sizes, mode=mode, fill_value=positions.size)


_MODES = [lax.GatherScatterMode[name] for name in ("CLIP", "FILL_OR_DROP", "PROMISE_IN_BOUNDS")]
_ALWAYS: Rules = {
    **{name: partial(_once, getattr(lax, name)) for name in ("sin", "cos", "tan")},
    "dot_general": _at_default_precision,
    "reduce_sum": _sum_of_slices,
}
_FOLDS: Rules = {
    "reduce_sum": partial(_reduction, jnp.add),
    "reduce_max": partial(_reduction, jnp.maximum),
    "dot_general": _product,
}
FOR_ONE_SOLVE = _before_the_usual({name: _for_vectors(rule) for name, rule in _FOLDS.items()})
FOR_KERNEL = _before_the_usual(
    {**_FOLDS, "scatter": partial(_scatter, None), "scatter-add": partial(_scatter, "add")}
)
