"""L-BFGS's estimate in the compact form of Byrd, Nocedal and Schnabel, for many unknowns.

With the steps as the rows of S and the gradient changes as the rows of Y, the two-loop recursion
is the same as

    p = R⁻¹Sg,    u = R⁻ᵀ(Dp + γY(Yᵀp − g)),    Bg = γg + Sᵀu − γYᵀp,

where R is the upper triangle of SYᵀ and D is its diagonal. R⁻¹ and YYᵀ are small, and gain one
column at each step. That column is the change in Sg and Yg, so a step passes over S and Y only
twice: once for those products, and once for the last sum.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.point import Point
from jaxopt_course.core.trees import select, with_row
from jaxopt_course.linalg.products import combine, dot


class CompactPairs(NamedTuple):
    """A ring like `Pairs`. The spare place has zeros in `inverse`, so it never counts."""

    rows: Array  # s and y for each place in turn.
    products: Array  # Of each row with the current gradient.
    inverse: Array  # R⁻¹.
    overlaps: Array  # YYᵀ.
    curvatures: Array  # D.
    total: Array
    scale: Array  # γ.

    @classmethod
    def empty(cls, places: int, start: Point) -> "CompactPairs":
        rows = jnp.zeros((2 * places, start.x.size), start.x.dtype)
        square = jnp.zeros((places, places), rows.dtype)
        one = jnp.ones_like(start.value)
        return cls(rows, rows[:, 0], square, square, square[0], jnp.int32(0), one)

    def after(self, old: Point, new: Point, accepted: Array) -> "CompactPairs":
        # Scaling a pair leaves B as it is, and keeps YYᵀ in range.
        unit = 1 / jnp.maximum(old.optimality, new.optimality)
        s = jnp.where(accepted, (new.x - old.x) * unit, 0)
        y = jnp.where(accepted, (new.gradient - old.gradient) * unit, 0)
        curvature, square = dot(s, y), dot(y, y)
        keep = (curvature > 0) & (curvature / square < jnp.inf)

        places = len(self.curvatures)
        spare = self.total % places
        rows = with_row(with_row(self.rows, 2 * spare, s), 2 * spare + 1, y)
        products = dot(rows, new.gradient)
        sy, yy = ((products - self.products) * unit).reshape(places, 2).T

        ring = jnp.arange(places, dtype=spare.dtype)
        is_new, is_oldest = ring == spare, ring == (spare + 1) % places
        column = jnp.where(is_new, 1, -dot(self.inverse, sy)) / curvature
        inverse = jnp.where(is_new[None, :], column[:, None], self.inverse)
        yy = jnp.where(is_new, square, yy)
        overlaps = jnp.where(is_new[:, None], yy[None, :], self.overlaps)
        learnt = (
            jnp.where(is_oldest[:, None] | is_oldest[None, :], 0, inverse),
            jnp.where(is_new[None, :], yy[:, None], overlaps),
            jnp.where(is_new, curvature, self.curvatures),
            self.total + 1,
            curvature / square,
        )
        products = jnp.where(accepted, products, self.products)
        return CompactPairs(rows, products, *select(keep, learnt, self[2:]))

    def times_inverse(self, gradient: Array) -> Array:
        """B times the current gradient."""
        sg, yg = self.products.reshape(-1, 2).T
        p = dot(self.inverse, sg)
        u = combine(self.curvatures * p + self.scale * (dot(self.overlaps, p) - yg), self.inverse)
        weights = jnp.stack([u, -self.scale * p], axis=1).ravel()
        return self.scale * gradient + combine(weights, self.rows)
