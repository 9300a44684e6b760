"""Derivatives in which an exact zero annihilates an infinity or a NaN, where that is right.

In √(d·t) at t = 0, the chain rule multiplies the root's infinite slope by the zero slope of d·t.
The cost does not depend on d there, so the right product is zero. The same mends a sigmoid that
has saturated, and the branch that a `where` did not choose. In each of these the zero holds all
around the point. One that holds only at the point proves nothing, so `singularities` looks for
those, and the derivative is then NaN.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxopt_course.tracing.choices import CHOICES
from jaxopt_course.tracing.jaxprs import Program
from jaxopt_course.tracing.products import annihilating_product
from jaxopt_course.tracing.singularities import with_doubts
from jaxopt_course.tracing.substitution import Rules, Spelling, grouped, substituted

Leaves = dict[int, Array]  # By their places among all the leaves of the arguments.
Jvp = Callable[[Callable[[Leaves], Any], Leaves, Leaves], tuple[Any, Any]]

# A product of matrices is written out term by term, up to this many terms.
MOST_TERMS = 2**12


def with_careful_derivatives(function: Callable[..., Any], annihilates: bool) -> Callable[..., Any]:
    """The same pure function of pytrees of arrays, with `CHOICES` and, if asked, this rule."""
    return _with_rule(function, _with_audit if annihilates else _with_choices)


def differentiated_as(
    other: Callable[..., Any], function: Callable[..., Any]
) -> Callable[..., Any]:
    """The function, with the `other` in its place wherever it is differentiated."""
    return _with_rule(other, lambda f, at, tangents: jax.jvp(f, (at,), (tangents,)), function)


def _with_rule(
    function: Callable[..., Any], jvp: Jvp, plain: Callable[..., Any] | None = None
) -> Callable[..., Any]:
    """The function, differentiated by `jvp` as a function of those leaves that have a tangent."""
    careful = jax.custom_jvp(plain or function)

    def rule(primals: tuple, tangents: tuple) -> Any:
        leaves, structure = jax.tree.flatten(primals)
        moving = {i: t for i, t in enumerate(jax.tree.leaves(tangents)) if is_moving(t)}

        def of_moving(values: Leaves) -> Any:
            filled = (values.get(i, leaf) for i, leaf in enumerate(leaves))
            return function(*jax.tree.unflatten(structure, filled))

        return jvp(of_moving, {i: leaves[i] for i in moving}, moving)

    careful.defjvp(rule, symbolic_zeros=True)
    return careful


def _with_choices(function: Callable[[Leaves], Any], at: Leaves, tangents: Leaves) -> Any:
    program, captured = Program.trace(function, at)
    return jax.jvp(partial(substituted(program, CHOICES), captured), (at,), (tangents,))


def _with_audit(function: Callable[[Leaves], Any], at: Leaves, tangents: Leaves) -> Any:
    plain, fixed = Program.trace(with_doubts(function), at)
    chosen = partial(substituted(plain, CHOICES), fixed)
    # A second derivative differentiates the values and the slopes, and meets the same zeros there.
    slopes, captured = Program.trace(lambda at: jax.linearize(chosen, at, has_aux=True), at)
    flat = _with_rule(lambda *arguments: jax.tree.leaves(slopes(*arguments)), _annihilating)
    outputs, push, doubts = jax.tree.unflatten(
        jax.tree.structure(slopes.outputs), flat(captured, at)
    )
    return outputs, _undefined_where(doubts, _pushed(push, tangents), tangents)


def _annihilating(function: Callable[[Leaves], Any], at: Leaves, tangents: Leaves) -> Any:
    outputs, push = jax.linearize(function, at)
    return outputs, _pushed(push, tangents)


def _pushed(push: Callable[[Leaves], Any], tangents: Leaves) -> Any:
    """The image under a linear map, in all of whose products a zero annihilates."""
    program, captured = Program.trace(push, tangents)
    return substituted(program, _RULES)(captured, tangents)


def is_moving(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def _undefined_where(doubts: dict[int, Array], changes: Any, moving: dict[int, Array]) -> Any:
    """The NaN comes straight from the inputs' tangents, so that no zero on the way removes it."""
    leaves, structure = jax.tree.flatten(changes)
    for i, is_in_doubt in doubts.items():
        dtype = jnp.finfo(leaves[i].dtype).dtype
        total = sum(jnp.sum(tangent.real).astype(dtype) for tangent in moving.values())
        undefined = jnp.where(is_in_doubt, jnp.nan, jnp.zeros((), dtype))
        leaves[i] += annihilating_product(undefined, jnp.asarray(total)).astype(leaves[i].dtype)
    return jax.tree.unflatten(structure, leaves)


def _mul(a: Any, b: Any) -> Spelling:
    return annihilating_product if a.dtype.kind == "f" else None


def _div(a: Any, b: Any) -> Spelling:
    return (lambda a, b: annihilating_product(a, 1 / b)) if a.dtype.kind == "f" else None


def _dot(
    a: Any, b: Any, dimension_numbers: Any, precision: Any = (), preferred_element_type: Any = None
) -> Spelling:
    (a_summed, b_summed), (a_shared, b_shared) = dimension_numbers

    def multiply(a: Array, b: Array) -> Array:
        a, b = grouped(a, a_shared, a_summed), grouped(b, b_shared, b_summed)
        return jnp.sum(annihilating_product(a[:, :, None], b[:, None]), axis=-1)

    is_small = a.size * b.size <= MOST_TERMS or (a.shape == b.shape and a.ndim == len(a_summed))
    return multiply if is_small and a.dtype == b.dtype and a.dtype.kind == "f" else None


_RULES: Rules = {"mul": _mul, "div": _div, "dot_general": _dot}
