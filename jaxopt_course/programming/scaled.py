"""A program in balanced units, and the tests of what a method claims about it.

Every factor is a power of two, so scaling changes no digit, and a check of the scaled program is
a check of the original. Its Lagrangian is f + yᵀ(Ax − b), with y ≥ 0 on the inequalities.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.core.point import Point, largest_magnitude
from jaxopt_course.core.tolerances import HALF_DIGITS, LOOSE, NEARBY
from jaxopt_course.linalg.entries import (
    largest_along,
    magnitudes,
    only_rows,
    scaled,
    sum_along,
    times_number,
)
from jaxopt_course.linalg.products import Matrix, combine, diagonal, dot, finite_part, positive_or
from jaxopt_course.programming.program import QuadraticProgram

BALANCING_ROUNDS = 4
SPAN = 1e6


class Claim(NamedTuple):
    """A method's current answer. The review works out for itself what, if anything, it proves."""

    x: Array
    y: Array  # The multipliers, or the weights of rows that contradict each other.
    ray: Array  # A direction in which the cost may fall for ever.
    is_final: Array


class Earlier(NamedTuple):
    """The solution of a like program, in this one's units. One that is too far out is dropped."""

    x: Array  # It is on each bound that it pressed on, wherever that bound is now.
    y: Array
    sides: Array  # The multipliers of the lower bounds, and below them those of the upper.

    @classmethod
    def of(cls, program: "Scaled", point: Point) -> "Earlier":
        n, m = len(program.q), len(program.b)
        rows, sides = point.dual[: -2 * n], point.dual[-2 * n :].reshape(2, n)
        x = point.x / program.x_unit
        x, rows, sides = (jnp.where(program.shows_data(x), v, 0) for v in (x, rows, sides))
        y = jnp.pad(rows, (0, m - len(rows))) / program.y_unit
        ends = jnp.stack([program.lower, program.upper])
        sides = jnp.where(jnp.isfinite(ends), sides * (program.x_unit / program.cost_unit)[None], 0)
        x = jnp.where(sides[1] > 0, program.upper, x)
        x = jnp.where(sides[0] > 0, program.lower, x)
        return cls(x, jnp.where(program.is_equality, -y, y), sides)


class Scaled(NamedTuple):
    P: Any
    q: Array
    A: Any  # The equalities, and then the inequalities.
    b: Array
    is_equality: Array
    lower: Array
    upper: Array
    x_unit: Array
    y_unit: Array
    cost_unit: Array

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.q.dtype).eps)

    def curve(self, x: Array) -> Array:
        return jnp.zeros_like(x) if self.P is None else dot(self.P, x)

    def cost(self, x: Array) -> Array:
        return dot(self.q + self.curve(x) / 2, x)

    def without_cost(self, condition: Array) -> "Scaled":
        return self._replace(q=jnp.where(condition, 0, self.q))

    def around(self, origin: Array, zoom: Array) -> "Scaled":
        """The program in (x − origin)/zoom, whose multipliers are y/zoom. Its units are stale."""
        return self._replace(
            q=(self.q + self.curve(origin)) / zoom,
            b=(self.b - dot(self.A, origin)) / zoom,
            lower=(self.lower - origin) / zoom,
            upper=(self.upper - origin) / zoom,
        )

    def signed(self, y: Array) -> Array:
        return jnp.where(self.is_equality, y, jnp.maximum(y, 0))

    def reduced_costs(self, x: Array, y: Array) -> Array:
        return self.curve(x) + self.q + combine(y, self.A)

    def infeasibility(self, x: Array, floor: Array | float = 1) -> Array:
        """The largest violation of a row, relative to its terms. x must be within its bounds."""
        excess = dot(self.A, x) - self.b
        terms = floor + jnp.abs(self.b) + dot(magnitudes(self.A), jnp.abs(x))
        return largest_magnitude(self.signed(excess) / terms)

    def violation(self, x: Array) -> Array:
        """The same in the user's own units, where a scaled one may be huge."""
        return self.infeasibility(x, jnp.minimum(self.y_unit / self.cost_unit, 1))

    def meets_rows(self, x: Array) -> Array:
        return self.violation(x) <= HALF_DIGITS(self.eps)

    def shows_data(self, x: Array) -> Array:
        """Whether q and b stand clear of the terms in x. Far out along a direction that P and A
        ignore, those terms are huge and cancel, and any error looks like their rounding."""
        pairs = [(self.A, self.b)] + [(self.P, self.q)] * (self.P is not None)
        ratios = [
            largest_magnitude(dot(magnitudes(matrix), jnp.abs(x))) / (1 + largest_magnitude(data))
            for matrix, data in pairs
        ]
        return jnp.max(jnp.stack(ratios)) * LOOSE(self.eps) <= 1

    def cleaned(self, x: Array) -> Array:
        """x within its bounds, and without any rounding errors at zero that would break a row."""
        x = jnp.clip(x, self.lower, self.upper)
        zeroed = jnp.clip(
            jnp.where(jnp.abs(x) < HALF_DIGITS(self.eps), 0, x), self.lower, self.upper
        )
        return jnp.where(~self.meets_rows(x) & self.meets_rows(zeroed), zeroed, x)

    def error(self, x: Array, y: Array) -> Array:
        """The largest relative error in feasibility, dual feasibility and the duality gap."""
        y = self.signed(y)
        costs, slack = self.reduced_costs(x, y), self.b - dot(self.A, x)
        terms = 1 + jnp.abs(self.q) + combine(jnp.abs(y), magnitudes(self.A))
        if self.P is not None:
            terms += dot(magnitudes(self.P), jnp.abs(x))
        # A reduced cost is either a multiplier for a bound, at that distance, or an error.
        distance = jnp.where(costs > 0, x - self.lower, self.upper - x)
        is_error = distance > 1 + jnp.abs(x)
        gap = dot(jnp.abs(costs), jnp.minimum(distance, 1 + jnp.abs(x))) + dot(
            jnp.abs(y), jnp.abs(slack)
        )
        size = 1 + jnp.abs(self.cost(x)) + NEARBY(self.eps) * dot(terms, jnp.abs(x))
        dual_error = largest_magnitude(jnp.where(is_error, costs / terms, 0))
        return jnp.maximum(jnp.maximum(self.infeasibility(x), dual_error), gap / size)

    def proves_infeasible(self, y: Array) -> Array:
        """Whether yᵀ(Ax − b) is positive all over the box (Farkas), or very far out in it."""
        y = self.signed(y)
        slopes = combine(y, self.A)
        corner = jnp.where(slopes > 0, self.lower, self.upper)
        least = dot(slopes, finite_part(corner)) - dot(y, self.b)
        rounding = (
            8
            * self.eps
            * (
                dot(jnp.abs(y), jnp.abs(self.b))
                + dot(jnp.abs(slopes), jnp.abs(finite_part(corner)))
            )
        )
        leak = largest_magnitude(jnp.where(jnp.isfinite(corner), 0, slopes))
        demands = jnp.concatenate([self.signed(-self.b), jnp.clip(0, self.lower, self.upper)])
        return least > rounding + leak * self._far_beyond(demands)

    def is_ray(self, ray: Array) -> Array:
        """Whether the cost falls linearly along a direction that no constraint blocks."""
        bound = jnp.where(ray > 0, self.upper, self.lower)
        parts = (
            self.signed(dot(self.A, ray)),
            jnp.where(jnp.isfinite(bound), ray, 0),
            self.curve(ray),
        )
        fall = -dot(self.q, ray) - 8 * self.eps * dot(jnp.abs(self.q), jnp.abs(ray))
        return fall > largest_magnitude(jnp.concatenate(parts)) * self._far_beyond(self.q)

    def _far_beyond(self, data: Array) -> Array:
        """An inexact certificate only rules out the solutions, or the multipliers, up to some size.

        That size must be far beyond a typical entry, and beyond a big M among the data too.
        """
        return jnp.maximum(1 / HALF_DIGITS(self.eps), largest_magnitude(data) / NEARBY(self.eps))


def progress(program: Scaled, point: Point, x: Array, optimality: Array) -> Point:
    """A method's iterate, for the history."""
    value = program.cost_unit * program.cost(x)
    return point._replace(x=program.x_unit * x, value=value, optimality=optimality)


def scale(program: QuadraticProgram) -> Scaled:
    """Rows and columns are balanced first. Then a typical right-hand side and cost become one."""
    given, (lower, upper) = program.coefficients, program.box
    is_open = given.b_ub == jnp.inf
    A = program.stacked(given.A_eq, only_rows(given.A_ub, ~is_open))
    b = jnp.concatenate([given.b_eq, jnp.where(is_open, 0, given.b_ub)])
    P = given.P if given.P is None or program.system else (given.P + given.P.T) / 2
    if not (len(b) or program.system):  # One empty row spares the methods a special case.
        A, b = jnp.zeros((1, program.size), b.dtype), jnp.zeros(1, b.dtype)
    if program.integers:
        lower = jnp.where(program.is_integer, jnp.ceil(lower), lower)
        upper = jnp.where(program.is_integer, jnp.floor(upper), upper)

    columns = jnp.ones(program.size, b.dtype)
    if program.integers and not all(program.integers):
        columns = _absorb_big_m(jnp.abs(jnp.asarray(A)), program.is_integer)
    rows, columns = _balance(magnitudes(A), columns)
    lengths = [rows * b, lower / columns, upper / columns]
    if given.P is not None:
        lengths.append(given.q / diagonal(given.P) / columns)
    size = _typical(jnp.concatenate(lengths), 1)
    if program.integers:
        # A big M makes an integer's range look long. That must not shrink the real unknowns.
        is_real = ~program.is_integer
        counts = jnp.any((A != 0) & is_real[None, :], axis=1), is_real, is_real
        own = jnp.where(jnp.concatenate(counts), jnp.concatenate(lengths), 0)
        size = jnp.minimum(size, _typical(own, size))
    rows, columns = rows / size, columns * size
    P = None if P is None else scaled(P, columns, columns)
    costs = columns * given.q
    cost = _typical(costs, 1 if P is None else _typical(largest_along(P, 1), 1))
    return Scaled(
        P=None if P is None else times_number(P, 1 / cost),
        q=costs / cost,
        A=scaled(A, rows, columns),
        b=rows * b,
        is_equality=jnp.arange(len(b)) < len(given.b_eq),
        lower=lower / columns,
        upper=upper / columns,
        x_unit=columns,
        y_unit=rows * cost,
        cost_unit=cost,
    )


def _absorb_big_m(sizes: Array, is_integer: Any) -> Array:
    """Column factors that keep an integer's entries within reach of the others in its rows.

    Beside a big M, as in y ≤ M·z, the entry for y would otherwise be lost in the tolerances.
    """
    of_reals = jnp.max(jnp.where(is_integer[None, :], 0, sizes), axis=1, keepdims=True)
    excess = jnp.max(jnp.where(of_reals > 0, sizes / of_reals, 0), axis=0)
    return 1 / jnp.maximum(excess * LOOSE(jnp.finfo(sizes.dtype).eps), 1)


def _balance(sizes: Matrix, columns: Array) -> tuple[Array, Array]:
    """Factors that bring each row's and column's root-mean-square entry near one."""
    present = jax.tree.map(jnp.sign, sizes)

    def factors(matrix: Matrix, axis: int) -> Array:
        largest = positive_or(largest_along(matrix, axis), 1)
        shares = scaled(matrix, 1 / largest, None) if axis else scaled(matrix, None, 1 / largest)
        mean = sum_along(jax.tree.map(jnp.square, shares), axis) / sum_along(present, axis)
        return 1 / positive_or(largest * jnp.sqrt(mean), 1)

    def one_round(_: Array, columns: Array) -> Array:
        return factors(scaled(sizes, factors(scaled(sizes, None, columns), 1), None), 0)

    columns = _power_of_two(lax.fori_loop(0, BALANCING_ROUNDS, one_round, columns))
    return _power_of_two(factors(scaled(sizes, None, columns), 1)), columns


def _typical(values: Array, fallback: Array | float) -> Array:
    """The geometric mean of the magnitudes, without the rounding errors and stand-ins for infinity.

    Those are the ones that are very far from the magnitude nearest to one.
    """
    sizes = jnp.abs(finite_part(values))
    anchor = sizes[jnp.argmin(jnp.abs(jnp.log(sizes)))]
    counts = (sizes > anchor / SPAN) & (sizes < anchor * SPAN)
    mean = jnp.sum(jnp.log(jnp.where(counts, sizes, 1))) / jnp.sum(counts, dtype=sizes.dtype)
    return _power_of_two(positive_or(jnp.exp(mean), fallback))


def _power_of_two(values: Array) -> Array:
    """It avoids `log2`, which would keep the solve out of the single kernel. A power can be a few
    roundings off, so its mantissa is dropped."""
    nearly = 2.0 ** jnp.round(jnp.log(values) / math.log(2))
    return lax.reduce_precision(nearly, jnp.finfo(values.dtype).nexp, mantissa_bits=0)
