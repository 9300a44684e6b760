"""Derivatives in which an exact zero annihilates an infinity or a NaN, where that is right.

In √(d·t) at t = 0, the chain rule multiplies the root's infinite slope by the zero slope of d·t.
The cost does not depend on d there, so the right product is zero. The same mends a sigmoid that
has saturated, and the branch that a `where` did not choose. In each of these the zero holds all
around the point. One that holds only at the point proves nothing, so `singularities` looks for
those, and the derivative is then NaN.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxopt_course.engine.tracing.choices import CHOICES
from jaxopt_course.engine.tracing.jaxprs import Program
from jaxopt_course.engine.tracing.products import annihilating_product
from jaxopt_course.engine.tracing.singularities import with_doubts
from jaxopt_course.engine.tracing.substitution import Rules, Spelling, grouped, substituted

# A product of matrices is written out term by term, up to this many terms.
MOST_TERMS = 2**12


def with_careful_derivatives(function: Callable[..., Any], annihilates: bool) -> Callable[..., Any]:
    """The same pure function of pytrees of arrays, with `CHOICES` and, if asked, this rule."""
    careful = jax.custom_jvp(function)

    def rule(primals: tuple, tangents: tuple) -> Any:
        leaves, structure = jax.tree.flatten(primals)
        moving = {i: t for i, t in enumerate(jax.tree.leaves(tangents)) if is_moving(t)}

        def of_moving(values: dict[int, Any]) -> Any:
            filled = (values.get(i, leaf) for i, leaf in enumerate(leaves))
            return function(*jax.tree.unflatten(structure, filled))

        at = {i: leaves[i] for i in moving}
        plain, fixed = Program.trace(with_doubts(of_moving) if annihilates else of_moving, at)
        chosen = substituted(plain, CHOICES)
        if not annihilates:
            return jax.jvp(lambda values: chosen(fixed, values), (at,), (moving,))
        outputs, push, doubts = jax.linearize(lambda at: chosen(fixed, at), at, has_aux=True)
        program, captured = Program.trace(push, moving)
        changes = substituted(program, _RULES)(captured, moving)
        return outputs, _undefined_where(doubts, changes, moving)

    careful.defjvp(rule, symbolic_zeros=True)
    return careful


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
