"""The primal active-set method for a convex quadratic program.

The active constraints are the variables, slacks included, that are held at a bound. The basic
variables keep the equations true, and the rest are free. Newton's step minimises the cost over the
free ones. A bound that gets in the way becomes active. At the minimum, an active constraint whose
multiplier has the wrong sign is released. The simplex method's phase one finds a feasible start.
"""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.core.point import largest_magnitude
from jaxopt_course.core.tolerances import COARSE, HALF_DIGITS, TIGHT
from jaxopt_course.linalg.factors.cholesky import shifted_cholesky
from jaxopt_course.linalg.products import combine, diagonal, dot, positive_or, times
from jaxopt_course.programming.basis import Basis
from jaxopt_course.programming.simplex import Simplex, Walk, linear_costs, pivot


@dataclass(frozen=True, kw_only=True)
class ActiveSet(Simplex):
    entry_point: ClassVar[str] = "quadprog"
    default_max_steps: ClassVar[int] = 5_000

    def advance(self, walk: Walk) -> Walk:
        is_feasible = jnp.all(walk.basis.violations() == 0)
        return lax.cond(
            is_feasible, _descend, lambda walk: pivot(walk, linear_costs(walk.program)), walk
        )


def _descend(walk: Walk) -> Walk:
    program, basis, n = walk.program, walk.basis, len(walk.program.q)
    gradient = program.curve(basis.values[:n]) + program.q
    y, reduced = basis.price(jnp.concatenate([gradient, jnp.zeros_like(basis.b)]))
    terms = jnp.maximum(
        largest_magnitude(y), largest_magnitude(dot(jnp.abs(program.P), jnp.abs(basis.values[:n])))
    )
    gains = basis.gains(reduced)
    is_useful = gains > basis.tolerance * (1 + COARSE(basis.eps) * terms)

    is_free = ~basis.is_basic & (basis.lower < basis.values) & (basis.values < basis.upper)
    scores = jnp.where(is_useful, jnp.where(walk.uses_bland, 1, gains), 0)
    is_released = (jnp.arange(len(gains)) == jnp.argmax(scores)) & is_useful
    is_free |= is_released & ~jnp.any(is_free & is_useful)

    change = _newton_step(basis, program.P, reduced, is_free)
    # A released variable can be sent the wrong way by rounding. It then moves alone.
    is_sound = jnp.all(basis.gains(-change) == jnp.abs(change)) & (dot(reduced, change) < 0)
    change = jnp.where(is_sound, change, -reduced * is_released)
    change = jnp.where(jnp.any(is_useful), change / positive_or(largest_magnitude(change), 1), 0)
    direction = basis.completed(change, combine(change, basis.columns))

    curvature = dot(program.curve(direction[:n]), direction[:n])
    rounding = (
        8 * basis.eps * dot(dot(jnp.abs(program.P), jnp.abs(direction[:n])), jnp.abs(direction[:n]))
    )
    is_curved = curvature > rounding + TIGHT(basis.eps) ** 2 * jnp.max(jnp.abs(program.P))
    to_minimum = jnp.where(is_curved, -dot(reduced, change) / curvature, jnp.inf)
    block = basis.ratio_test(direction, walk.uses_bland)
    size = jnp.minimum(block.size, to_minimum)
    is_over = size == jnp.inf
    is_blocked, size = ~is_over & (block.size <= to_minimum), jnp.where(is_over, 0, size)

    row = dot(basis.columns, basis.inverse[basis.row_of(block.variable)])
    entering = jnp.argmax(jnp.where(change != 0, jnp.abs(row), -1)).astype(jnp.int32)
    moved = basis.moved(direction, block._replace(size=size), entering, is_blocked)
    return walk._replace(slope=jnp.max(gains)).after(moved, size, y, direction, is_over)


def _newton_step(basis: Basis, P: Array, reduced: Array, is_free: Array) -> Array:
    """The change in the free variables. Along a direction with no curvature it is huge."""
    n, index = len(P), jnp.arange(len(reduced))
    # There are n variables outside the basis. Row k of `places` picks the k-th free one.
    counts = (
        jnp.sum(is_free[None, :] & (index[None, :] < index[:, None]), axis=1)
        if basis.is_small
        else jnp.cumsum(is_free) - 1
    )
    places = (is_free[None, :] & (counts[None, :] == index[:n, None])).astype(P.dtype)
    in_x = (basis.members[:, None] == index[None, :n]).astype(P.dtype)
    directions = places[:, :n] - times(times(places, basis.columns), times(basis.inverse.T, in_x))
    hessian = times(times(directions, P), directions.T)
    hessian = jnp.where(
        jnp.eye(n, dtype=bool) & (index[:n] >= jnp.sum(is_free))[:, None], 1, hessian
    )
    floor = HALF_DIGITS(basis.eps) * jnp.max(jnp.abs(P)) * jnp.sum(directions**2, axis=1)
    scale = jnp.sqrt(positive_or(diagonal(hessian) + floor, 1))
    return -combine(shifted_cholesky(hessian, scale, basis.eps).solve(dot(places, reduced)), places)
