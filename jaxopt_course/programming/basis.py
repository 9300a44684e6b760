"""A basis for Ax + s = b, where x and the slacks s have bounds.

Each row has one basic variable, which moves to keep the equations true when another is changed.
The inverse of the basic columns is kept whole, and updated at each exchange.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.core.point import largest_magnitude
from jaxopt_course.core.rarely import rarely
from jaxopt_course.core.tolerances import COARSE, ITERATED, ROUNDINGS, WORKING
from jaxopt_course.core.trees import with_row
from jaxopt_course.linalg.generic import generic_vector
from jaxopt_course.linalg.products import combine, dot
from jaxopt_course.programming.scaled import Scaled

# Up to this many entries, products with a matrix of zeros and ones stand in for indexing, and
# elimination in plain JAX for LAPACK, so that the loop can be compiled into one kernel.
LARGEST_PLAIN = 2048


class Block(NamedTuple):
    """What stops a move."""

    size: Array  # Infinite if nothing does.
    variable: Array
    bound: Array


class Basis(NamedTuple):
    columns: Array  # Those of [A | I], one to a row.
    b: Array
    lower: Array
    upper: Array
    values: Array
    members: Array  # The basic variable of each row.
    inverse: Array
    age: Array  # Moves since the values were last computed afresh.

    @classmethod
    def of_slacks(cls, program: Scaled) -> "Basis":
        """Each x is at its bound nearer to zero, or at zero if it has none."""
        (m, n), zeros = program.A.shape, jnp.zeros_like(program.b)
        identity = jnp.eye(m, dtype=zeros.dtype)
        x = jnp.where(
            jnp.abs(program.lower) <= jnp.abs(program.upper), program.lower, program.upper
        )
        x = jnp.where(jnp.isfinite(x), x, 0)
        return cls(
            columns=jnp.concatenate([program.A.T, identity]),
            b=program.b,
            lower=jnp.concatenate([program.lower, zeros]),
            upper=jnp.concatenate([program.upper, jnp.where(program.is_equality, zeros, jnp.inf)]),
            values=jnp.concatenate([x, program.b - dot(program.A, x)]),
            members=n + jnp.arange(m, dtype=jnp.int32),
            inverse=identity,
            age=jnp.int32(0),
        )

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.b.dtype).eps)

    @property
    def tolerance(self) -> float:
        """For a bound and for a reduced cost: 1e-10 in float64, and 4e-5 in float32."""
        return WORKING(self.eps)

    @property
    def is_small(self) -> bool:
        return self.columns.size <= LARGEST_PLAIN

    @property
    def is_basic(self) -> Array:
        return self.spread(jnp.ones_like(self.b)) > 0

    def _selector(self) -> Array:
        return self.members[:, None] == jnp.arange(len(self.values), dtype=jnp.int32)[None, :]

    def take(self, vector: Array) -> Array:
        """The entries of the basic variables, row by row."""
        if self.is_small:
            return jnp.sum(jnp.where(self._selector(), vector[None, :], 0), axis=1)
        return vector[self.members]

    def spread(self, entries: Array) -> Array:
        """The reverse of `take`, with zeros for the other variables."""
        if self.is_small:
            return jnp.sum(jnp.where(self._selector(), entries[:, None], 0), axis=0)
        return jnp.zeros_like(self.values).at[self.members].set(entries)

    def violations(self) -> Array:
        """−1 for a variable below its lower bound, +1 for one above its upper, and otherwise 0."""
        # A row's slack carries the rounding of its right-hand side.
        rounding = ROUNDINGS * self.eps * jnp.abs(self.b)
        rounding = jnp.pad(rounding, (len(self.values) - len(self.b), 0))
        slack = self.tolerance * (1 + jnp.abs(self.values)) + rounding
        above, below = self.values > self.upper + slack, self.values < self.lower - slack
        return above.astype(slack.dtype) - below.astype(slack.dtype)

    def price(self, costs: Array) -> tuple[Array, Array]:
        """The multipliers, and how fast the cost changes with each variable that is not basic."""
        y = -combine(self.take(costs), self.inverse)
        return y, jnp.where(self.is_basic, 0, costs + dot(self.columns, y))

    def gains(self, reduced_costs: Array) -> Array:
        """The size of each reduced cost whose variable has room to move downhill."""
        has_room = jnp.where(reduced_costs < 0, self.values < self.upper, self.values > self.lower)
        return jnp.where(has_room, jnp.abs(reduced_costs), 0)

    def completed(self, change: Array, of_rows: Array) -> Array:
        """A change to other variables, which changes the rows so, with the basic ones' response."""
        return change - self.spread(dot(self.inverse, of_rows))

    def ratio_test(self, direction: Array, takes_first: Array) -> Block:
        """The first bound in the way or, for a variable that is outside, the one that it re-enters.

        Of the variables that block within the tolerance, the fastest makes the safest pivot
        (Harris). Bland's rule takes the first of them.
        """
        speed, violations = jnp.abs(direction), self.violations()
        moves = speed > self.tolerance * jnp.maximum(
            COARSE(self.eps) * largest_magnitude(direction), 1
        )
        moves &= violations * direction <= 0
        bound = jnp.where(
            jnp.where(violations == 0, direction, violations) > 0, self.upper, self.lower
        )
        ratios = jnp.where(moves, (bound - self.values) / direction, jnp.inf)
        limit = jnp.min(ratios + self.tolerance / 2 / speed)
        blocks = moves & (ratios <= jnp.maximum(limit, 0))
        rank = jnp.where(blocks, speed, 0)
        variable = jnp.argmax(jnp.where(takes_first, rank >= jnp.max(rank) / 1000, rank)).astype(
            jnp.int32
        )
        return Block(jnp.maximum(ratios[variable], 0), variable, bound[variable])

    def row_of(self, variable: Array) -> Array:
        return jnp.argmax(self.members == variable)

    def moved(self, direction: Array, block: Block, entering: Array, is_blocked: Array) -> "Basis":
        """The basis after the move. If a basic variable blocked it, `entering` takes its place."""
        values = self.values + block.size * direction
        values = with_row(
            values, block.variable, jnp.where(is_blocked, block.bound, values[block.variable])
        )
        row = self.row_of(block.variable)
        exchanges = is_blocked & (self.members[row] == block.variable)
        column = dot(self.inverse, self.columns[entering])
        basis = self.exchanged(row, entering, column, exchanges)
        return basis._replace(values=values, age=self.age + 1)

    def exchanged(self, row: Array, entering: Array, column: Array, is_wanted: Array) -> "Basis":
        """With another basic variable in this row. `column` is the inverse times its own."""
        weights = jnp.where(is_wanted, (column - (jnp.arange(len(column)) == row)) / column[row], 0)
        return self._replace(
            members=with_row(self.members, row, jnp.where(is_wanted, entering, self.members[row])),
            inverse=self.inverse - jnp.outer(weights, self.inverse[row]),
        )

    def refreshed(self) -> "Basis":
        """The basis with its values computed afresh, and its inverse too if that has drifted."""
        probe = generic_vector(self.b)
        returned = dot(self.inverse, combine(self.spread(probe), self.columns))
        is_accurate = largest_magnitude(returned - probe) <= ITERATED(self.eps)
        inverse = rarely(~is_accurate, self._invert, self.inverse)
        values = self.values
        for _ in range(2):
            values += self.spread(dot(inverse, self.b - combine(values, self.columns)))
        return self._replace(values=values, inverse=inverse, age=jnp.int32(0))

    def _invert(self) -> Array:
        if not self.is_small:
            return jnp.linalg.inv(self.columns[self.members].T)

        # Each member is pivoted in turn into the best free row of a basis that starts as I.
        def pivot(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            inverse, places = carry
            column = dot(inverse, self.columns[self.members[k]])
            row = jnp.argmax(jnp.where(places < 0, jnp.abs(column), -1))
            weights = (column - (jnp.arange(m) == row)) / column[row]
            return inverse - jnp.outer(weights, inverse[row]), with_row(places, row, k)

        m = len(self.b)
        start = jnp.eye(m, dtype=self.b.dtype), jnp.full(m, -1, jnp.int32)
        inverse, places = lax.fori_loop(jnp.int32(0), jnp.int32(m), pivot, start)
        return lax.fori_loop(0, m, lambda i, out: with_row(out, places[i], inverse[i]), inverse)
