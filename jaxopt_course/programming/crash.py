"""The basis of an earlier solution, rebuilt from its x and its multipliers (a crash procedure).

This is Gaussian elimination with a choice of column in each row. A variable that is clear of its
bounds is preferred, and one with a multiplier is the last resort. So the basis is regular whatever
the earlier solution was. If that was a vertex, the basis is one of its own.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.core.tolerances import LOOSE, WORKING
from jaxopt_course.linalg.products import combine, dot
from jaxopt_course.programming.basis import Basis
from jaxopt_course.programming.scaled import Earlier


def crash(slacks: Basis, earlier: Earlier) -> Basis:
    (x, y, sides), eps = earlier, slacks.eps
    room = jnp.where(y > 0, 0, slacks.b - combine(x, slacks.columns[: len(x)]))
    values = jnp.clip(jnp.append(x, room), slacks.lower, slacks.upper)
    is_clear = jnp.minimum(values - slacks.lower, slacks.upper - values) > slacks.tolerance
    has_multiplier = jnp.append(sides[0] + sides[1], y) != 0
    preference = jnp.where(has_multiplier, WORKING(eps), jnp.where(is_clear, 1, LOOSE(eps)))

    def fill(row: Array, basis: Basis) -> Basis:
        pivots = jnp.abs(dot(basis.columns, basis.inverse[row]))
        entering = jnp.argmax(preference.astype(x.dtype) * pivots).astype(jnp.int32)
        column = dot(basis.inverse, basis.columns[entering])
        return basis.exchanged(row, entering, column, jnp.bool(True))

    return lax.fori_loop(0, len(y), fill, slacks._replace(values=values)).refreshed()
