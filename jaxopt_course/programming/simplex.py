"""The revised simplex method: walk from vertex to vertex along edges that lower the cost.

One variable leaves its bound, and moves until another reaches one. Phase one lowers the sum of
the violations in the same way, so it can start from any basis. The edge is chosen by its slope
over an estimate of its length (Devex). At a degenerate vertex a step can have no length, and such
steps can cycle. So after many in a row the method uses Bland's rule, which cannot, until it moves.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.method import State
from jaxopt_course.core.point import Point, largest_magnitude
from jaxopt_course.core.rarely import rarely
from jaxopt_course.core.settings import require_count
from jaxopt_course.core.tolerances import COARSE
from jaxopt_course.core.trees import with_row
from jaxopt_course.linalg.products import dot
from jaxopt_course.programming.basis import Basis
from jaxopt_course.programming.crash import crash
from jaxopt_course.programming.method import Evidence, ProgramMethod
from jaxopt_course.programming.program import QuadraticProgram
from jaxopt_course.programming.scaled import Claim, Earlier, Scaled, progress

# Moves between one refresh of the basis and the next.
REFRESH = 50
# Bland's rule applies after this many steps of no length, and one more for each row.
PATIENCE = 20
# The estimates of the edges' lengths start again once one is this large.
LARGEST_WEIGHT = 1e6


class Walk(NamedTuple):
    program: Scaled
    basis: Basis
    weights: Array  # Estimates of the edges' squared lengths.
    stalled: Array  # Steps of no length in a row.
    slope: Array  # The steepest reduced cost that could still be used.
    claim: Claim

    @classmethod
    def start(cls, program: Scaled, earlier: Earlier | None = None) -> "Walk":
        basis, n = Basis.of_slacks(program), len(program.q)
        basis = basis if earlier is None else crash(basis, earlier)
        claim = Claim(
            basis.values[:n], jnp.zeros_like(program.b), jnp.zeros_like(program.q), jnp.bool(False)
        )
        unknown = jnp.full((), jnp.inf, program.q.dtype)
        return cls(program, basis, jnp.ones_like(basis.values), jnp.int32(0), unknown, claim)

    @property
    def uses_bland(self) -> Array:
        return self.stalled > PATIENCE + len(self.basis.b)

    def after(
        self, basis: Basis, size: Array, y: Array, direction: Array, is_over: Array
    ) -> "Walk":
        """The walk after a move. It ends only if a refreshed basis also has no move to make."""
        is_final = (is_over & (self.basis.age == 0)) | ~jnp.isfinite(size + largest_magnitude(y))
        is_due = ~is_final & (is_over | (basis.age >= REFRESH))
        basis, n = rarely(is_due, basis.refreshed, basis), len(self.program.q)
        stalled = jnp.where(
            size * largest_magnitude(direction) > basis.tolerance, 0, self.stalled + 1
        )
        claim = Claim(basis.values[:n], y, jnp.where(is_over, direction[:n], 0), is_final)
        return self._replace(basis=basis, stalled=stalled, claim=claim)


def pivot(walk: Walk, costs: Array) -> Walk:
    """One step on these costs or, while a bound is violated, on the sum of the violations."""
    basis, violations = walk.basis, walk.basis.violations()
    y, reduced = basis.price(jnp.where(jnp.any(violations != 0), violations, costs))
    gains = basis.gains(reduced)
    is_useful = gains > basis.tolerance * (1 + COARSE(basis.eps) * largest_magnitude(y))
    scores = jnp.where(is_useful, jnp.where(walk.uses_bland, 1, gains**2 / walk.weights), 0)
    entering = jnp.argmax(scores).astype(jnp.int32)

    sign = jnp.where(is_useful[entering], -jnp.sign(reduced[entering]), 0)
    direction = basis.completed(
        sign * (jnp.arange(len(costs)) == entering), sign * basis.columns[entering]
    )
    block = basis.ratio_test(direction, walk.uses_bland)
    is_over = block.size == jnp.inf
    block = block._replace(size=jnp.where(is_over, 0, block.size))

    row = dot(basis.columns, basis.inverse[basis.row_of(block.variable)])
    weight = jnp.where(
        is_over | (block.variable == entering), 0, walk.weights[entering] / row[entering] ** 2
    )
    weights = with_row(
        jnp.maximum(walk.weights, weight * row**2), block.variable, jnp.maximum(weight, 1)
    )
    walk = walk._replace(
        weights=jnp.where(weight < LARGEST_WEIGHT, weights, 1), slope=jnp.max(gains)
    )
    return walk.after(
        basis.moved(direction, block, entering, ~is_over), block.size, y, direction, is_over
    )


def linear_costs(program: Scaled) -> Array:
    return jnp.concatenate([program.q, jnp.zeros_like(program.b)])


@dataclass(frozen=True, kw_only=True)
class Simplex(ProgramMethod[Walk]):
    """The simplex method and, with `integrality`, branch and bound over it.

    Args:
        max_open_nodes: The room for the nodes that branch and bound has yet to explore. The
            default is 128 for each integer, up to 8,192.
    """

    max_open_nodes: int | None = None
    default_max_steps: ClassVar[int] = 30_000

    def __post_init__(self) -> None:
        if self.max_open_nodes is not None:
            require_count("max_open_nodes", self.max_open_nodes, 1)

    def state_for(self, program: Scaled, start: Point, earlier: Earlier | None) -> State[Walk]:
        walk = Walk.start(program, earlier)
        return State(progress(walk.program, start, walk.claim.x, walk.slope), start.x, False, walk)

    def readings_of(self, problem: QuadraticProgram, state: State[Walk]) -> Evidence:
        return Evidence(state.memory.claim)

    def step(self, problem: QuadraticProgram, state: State[Walk], trial: Point) -> State[Walk]:
        walk = self.advance(state.memory)
        point = progress(walk.program, state.point, walk.claim.x, walk.slope)
        has_moved = (walk.basis.age > 0) | jnp.any(walk.basis.members != state.memory.basis.members)
        return State(point, state.trial, has_moved & ~walk.claim.is_final, walk)

    def advance(self, walk: Walk) -> Walk:
        return pivot(walk, linear_costs(walk.program))
