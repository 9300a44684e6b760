"""Nelder-Mead: a simplex of n + 1 points that tumbles downhill, using no derivatives.

Each move replaces the worst vertex by a point on the line from it through the centre of the
others. If no such point will do, the simplex shrinks toward its best vertex.

A simplex can flatten and collapse where there is no minimum, as McKinnon showed. So a collapse
is followed by a restart from a fresh, full-sized simplex, and the method claims convergence
only when that one collapses in the same place.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import ClassVar, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.core.limits import require_dense
from jaxopt_course.core.method import Method, Start, State
from jaxopt_course.core.point import Point
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.status import first_that_holds
from jaxopt_course.core.trees import select, with_row
from jaxopt_course.linalg.magnitudes import typical_magnitudes
from jaxopt_course.tracing.flatten import PyTree

# The edges of a fresh simplex, as a share of the size of x.
EDGE = 0.1


class Move(IntEnum):
    """What the pending trial point is for."""

    FILL = 0  # The value of a new vertex, after a start or a shrink.
    REFLECT = 1
    EXPAND = 2
    CONTRACT_OUTSIDE = 3
    CONTRACT_INSIDE = 4


class Simplex(NamedTuple):
    vertices: Array
    values: Array
    move: Array
    unfilled: Array  # The next vertex that needs its value.
    reflected: Array  # The value at this round's reflection.

    @property
    def widths(self) -> Array:
        return jnp.max(self.vertices, axis=0) - jnp.min(self.vertices, axis=0)


class SimplexSize(NamedTuple):
    """What the criterion is told of the simplex."""

    widths: Array
    spread: Array  # The range of the values, or infinity while some are unknown.


class Collapses(Protocol):
    """What a restart reads in the criterion's watch."""

    extent: Array
    collapses: Array


@dataclass(frozen=True, kw_only=True, eq=False)
class NelderMead(Method[Problem, Simplex]):
    """The simplex method, with Gao and Han's coefficients for the dimension.

    `tol` and `optimality` refer to the size of the simplex, and `nit` counts the times that
    the best point improved.

    Args:
        initial_simplex: n + 1 rows of n numbers. The default is the start and a step of a tenth
            of its size along each axis.
    """

    initial_simplex: PyTree = None
    takes_bounds: ClassVar[bool] = True
    default_max_steps: ClassVar[int] = 50_000

    def check(self, problem: Problem) -> None:
        n = problem.size
        require_dense("nelder-mead", n, instead="l-bfgs")
        if self.initial_simplex is not None:
            shape = jnp.asarray(self.initial_simplex).shape
            if shape != (n + 1, n):
                raise ValueError(f"`initial_simplex` must have shape {n + 1, n}, not {shape}.")

    def evaluate(self, problem: Problem, x: Array) -> Point:
        return problem.evaluate_value(x)

    def init(self, problem: Problem, start: Point) -> State[Simplex]:
        simplex = _fresh(problem, start, typical_magnitudes(start.x))
        if self.initial_simplex is not None:
            vertices = jnp.asarray(self.initial_simplex, start.x.dtype)
            simplex = simplex._replace(vertices=vertices, unfilled=jnp.int32(0))
        return _state(start, simplex, False)

    def first_state(self, problem: Problem, start: Start[Collapses]) -> State[Simplex]:
        point, _, watch = start
        # Each fresh simplex points the other way from the last.
        size = typical_magnitudes(watch.extent) * jnp.where(watch.collapses % 2 == 1, -1, 1)
        again = _state(point, _fresh(problem, point, size), False)
        return select(watch.collapses == 0, self.init(problem, point), again)

    def readings_of(self, problem: Problem, state: State[Simplex]) -> SimplexSize:
        simplex = state.memory
        spread = jnp.where(simplex.move == Move.FILL, jnp.inf, jnp.ptp(simplex.values))
        return SimplexSize(simplex.widths, spread)

    def step(self, problem: Problem, state: State[Simplex], trial: Point) -> State[Simplex]:
        simplex = state.memory
        value = jnp.where(jnp.isfinite(trial.value), trial.value, jnp.inf)
        improved = value < state.point.value
        best = select(improved, trial, state.point)
        x = trial.x
        if problem.bounded:
            # Vertices that were moved onto a bound would flatten the simplex. So one outside
            # counts as infinitely bad, though the point on the bound can still be the answer.
            x = _trial(simplex)
            value = jnp.where(jnp.any(problem.project(x) != x), jnp.inf, value)
        simplex = lax.cond(simplex.move == Move.FILL, _fill, _tumble, simplex, x, value)
        return _state(best, simplex, improved)


def _state(best: Point, simplex: Simplex, improved: Array | bool) -> State[Simplex]:
    best = best._replace(optimality=jnp.max(simplex.widths))
    return State(best, _trial(simplex), improved, simplex)


def _coefficients(n: int) -> tuple[float, float, float]:
    """Expansion, contraction and shrinkage. In two dimensions they are the classic 2, ½, ½."""
    n = max(n, 2)
    return 1 + 2 / n, 3 / 4 - 1 / (2 * n), 1 - 1 / n


def _on_line(simplex: Simplex, move: Array | int) -> Array:
    """The point for a move, on the line from the worst vertex through the centre of the rest."""
    n = len(simplex.values) - 1
    expansion, contraction, _ = _coefficients(n)
    worst = simplex.vertices[jnp.argmax(simplex.values)]
    to_centre = jnp.sum(simplex.vertices - worst[None, :], axis=0) / n
    beyond = jnp.asarray([0, 1, expansion, contraction, -contraction], worst.dtype)[move]
    return worst + (1 + beyond) * to_centre


def _trial(simplex: Simplex) -> Array:
    vertex = simplex.vertices[simplex.unfilled]
    return jnp.where(simplex.move == Move.FILL, vertex, _on_line(simplex, simplex.move))


def _tumble(simplex: Simplex, x: Array, value: Array) -> Simplex:
    """Act on the value of a reflection, an expansion or a contraction."""
    values, move = simplex.values, simplex.move
    worst = jnp.argmax(values)
    second_worst = jnp.max(with_row(values, worst, jnp.min(values)))
    reflecting = move == Move.REFLECT
    following = first_that_holds(
        (reflecting & (value < jnp.min(values)), Move.EXPAND),
        (reflecting & (value >= values[worst]), Move.CONTRACT_INSIDE),
        (reflecting & (value >= second_worst), Move.CONTRACT_OUTSIDE),
        ((move == Move.CONTRACT_OUTSIDE) & (value > simplex.reflected), Move.FILL),
        ((move == Move.CONTRACT_INSIDE) & (value >= values[worst]), Move.FILL),
        otherwise=Move.REFLECT,
    )
    overreached = (move == Move.EXPAND) & (value >= simplex.reflected)
    x, kept = select(overreached, (_on_line(simplex, Move.REFLECT), simplex.reflected), (x, value))
    replaced = simplex._replace(
        vertices=with_row(simplex.vertices, worst, x), values=with_row(values, worst, kept)
    )
    simplex = select(following == Move.REFLECT, replaced, simplex._replace(reflected=value))
    return select(following == Move.FILL, _shrink(simplex), simplex._replace(move=following))


def _shrink(simplex: Simplex) -> Simplex:
    """Pull every vertex toward the best, which moves to the first row and keeps its value."""
    best = jnp.argmin(simplex.values)
    anchor, value = simplex.vertices[best], simplex.values[best]
    others = with_row(simplex.vertices, best, simplex.vertices[0])[1:]
    shrinkage = _coefficients(len(anchor))[2]
    return _around(anchor, value, shrinkage * (others - anchor[None, :]))


def _fresh(problem: Problem, point: Point, size: Array) -> Simplex:
    edges = EDGE * size
    if problem.bounded:  # Each edge goes the way that has more room.
        ahead, behind = ((problem.project(point.x + e) - point.x) * 0.9 for e in (edges, -edges))
        edges = jnp.where(jnp.abs(behind) > 2 * jnp.abs(ahead), behind, ahead)
    return _around(point.x, point.value, edges[:, None] * jnp.eye(len(edges), dtype=edges.dtype))


def _around(anchor: Array, value: Array, offsets: Array) -> Simplex:
    vertices = jnp.vstack([anchor, anchor[None, :] + offsets])
    values = jnp.full(len(vertices), value)
    return Simplex(vertices, values, jnp.int32(Move.FILL), jnp.int32(1), value)


def _fill(simplex: Simplex, x: Array, value: Array) -> Simplex:
    is_last = simplex.unfilled == len(x)
    return simplex._replace(
        values=with_row(simplex.values, simplex.unfilled, value),
        move=first_that_holds((is_last, Move.REFLECT), otherwise=Move.FILL),
        unfilled=jnp.where(is_last, 0, simplex.unfilled + 1),
    )
