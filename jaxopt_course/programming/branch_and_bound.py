"""Branch and bound: solve without the integer conditions, and split on one that is broken.

A node is the program with tighter bounds. Its relaxation's cost is a lower bound on every integer
point in it, so a node that cannot beat the best point so far is dropped. Each step solves one
node by the simplex method, from its parent's basis. A node is finished only by its bound: one
whose solution is whole only within tolerance is split like any other.

The split is on the variable that is expected to raise the cost most on both sides, going by what
earlier splits on it did (pseudocosts). The search dives into one child, and at a dead end takes the
open node with the lowest bound. When room runs short it takes the deepest, which needs little more.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.core.method import Start, State
from jaxopt_course.core.point import Point
from jaxopt_course.core.tolerances import HALF_DIGITS, NEARBY, TIGHT
from jaxopt_course.core.trees import select, with_row
from jaxopt_course.linalg.products import combine, dot
from jaxopt_course.programming.gap import Search, cutoff
from jaxopt_course.programming.method import Evidence, Phase, ProgramMethod
from jaxopt_course.programming.program import QuadraticProgram
from jaxopt_course.programming.scaled import Claim, Earlier, Scaled, progress
from jaxopt_course.programming.simplex import Walk, linear_costs, pivot

# The share of the room beyond which the search goes depth first.
CROWDED = 0.75
PIVOTS_PER_VARIABLE = 50


class Node(NamedTuple):
    lower: Array
    upper: Array
    values: Array  # The parent's solution, and below it the parent's basis.
    members: Array
    parent_cost: Array  # Infinite in an empty slot.
    branch: Array  # The variable that was split, plus n if this is the upper child.
    distance: Array  # From the parent's value of it to the new bound.
    depth: Array


class Tree(NamedTuple):
    walk: Walk
    node: Node  # The next to solve.
    pool: Node
    rises: Array  # For each branch, the sum of the cost's rises per unit of distance.
    counts: Array
    lost: Array  # The lowest bound of any node that had to be given up.
    search: Search
    claim: Claim  # The best integer point.


@dataclass(frozen=True)
class BranchAndBound(ProgramMethod[Tree]):
    room: int
    default_max_steps: ClassVar[int] = 200_000

    def state_for(self, program: Scaled, start: Point, earlier: Earlier | None) -> State[Tree]:
        walk = Walk.start(program)
        basis, endless, zero = walk.basis, walk.slope, jnp.int32(0)
        root = Node(
            program.lower, program.upper, basis.values, basis.members, -endless, zero, endless, zero
        )
        pool = jax.tree.map(lambda a: jnp.zeros((self.room + 1, *a.shape), a.dtype), root)
        pool = pool._replace(parent_cost=pool.parent_cost + jnp.inf)
        nothing = jnp.zeros(2 * len(program.q), endless.dtype)
        tree = Tree(
            walk, root, pool, nothing, nothing, endless, Search(endless, -endless), walk.claim
        )
        return State(progress(program, start, walk.claim.x, endless), start.x, False, tree)

    def first_state(self, problem: QuadraticProgram, start: Start[Phase]) -> State[Tree]:
        """An earlier solution that is still an integer point is the one to beat."""
        state, earlier = super().first_state(problem, start), start.watch.earlier
        if earlier is None:
            return state
        tree, program = state.memory, state.memory.walk.program
        x = program.cleaned(_rounded(problem, program, start.point.x / program.x_unit))
        best = jnp.where(program.meets_rows(x), program.cost(x), jnp.inf)
        claim, search = tree.claim._replace(x=x, y=earlier.y), tree.search._replace(best=best)
        return state._replace(memory=tree._replace(claim=claim, search=search))

    def readings_of(self, problem: QuadraticProgram, state: State[Tree]) -> Evidence:
        return Evidence(state.memory.claim, state.memory.search)

    def step(self, problem: QuadraticProgram, state: State[Tree], trial: Point) -> State[Tree]:
        tree = state.memory
        node, walk = tree.node, _solve(tree.walk, tree.node)
        program = walk.program._replace(lower=node.lower, upper=node.upper)
        x, y = program.cleaned(walk.claim.x), walk.claim.y
        is_solved = program.error(x, y) <= HALF_DIGITS(problem.eps)
        cost = jnp.where(is_solved, program.cost(x) - _oversight(problem, program, x, y), jnp.inf)
        tree = _learn(tree, cost)

        # Whatever is within tolerance of whole numbers is rounded, and then has to hold as it is.
        rounded = _rounded(problem, program, x)
        is_close = jnp.max(jnp.abs(x - rounded) * program.x_unit) <= 10 * HALF_DIGITS(problem.eps)
        rounded = program.cleaned(rounded)
        is_point = is_close & program.meets_rows(rounded)
        improves = is_point & (program.cost(rounded) < tree.search.best)
        best = jnp.where(improves, program.cost(rounded), tree.search.best)
        limit = cutoff(problem, program, best)
        can_split = jnp.any(problem.is_integer & (node.lower < node.upper))
        bound = jnp.where(is_solved, jnp.maximum(cost, node.parent_cost), node.parent_cost)
        is_open = (bound < limit) & (is_solved | ~program.proves_infeasible(y))
        splits = is_open & is_solved & can_split
        is_lost = is_open & ~splits
        has_ray = is_lost & program.is_ray(walk.claim.ray)
        claim = select(improves | (best == jnp.inf), walk.claim._replace(x=rounded), tree.claim)

        near, far = _children(problem, tree, walk, x, cost, limit)
        pool, following, lost = _next_node(tree.pool, near, far, splits, limit)
        lost = jnp.minimum(jnp.minimum(tree.lost, lost), jnp.where(is_lost, bound, jnp.inf))
        lowest = jnp.minimum(jnp.minimum(jnp.min(pool.parent_cost), following.parent_cost), lost)
        search = Search(best, jnp.where(lowest < limit, lowest, best))
        claim = claim._replace(is_final=has_ray | (following.parent_cost == jnp.inf))
        tree = tree._replace(
            walk=walk, node=following, pool=pool, lost=lost, search=search, claim=claim
        )
        return State(
            progress(program, state.point, claim.x, search.gap(program)), state.trial, True, tree
        )


def _rounded(problem: QuadraticProgram, program: Scaled, x: Array) -> Array:
    return jnp.where(problem.is_integer, jnp.round(x * program.x_unit) / program.x_unit, x)


def _oversight(problem: QuadraticProgram, program: Scaled, x: Array, y: Array) -> Array:
    """The duality gap, with integers free to cross their whole range.

    A big M makes that range so long that a reduced cost within the tolerance adds up.
    """
    y, rounding = program.signed(y), TIGHT(program.eps)
    costs, slacks = program.reduced_costs(x, y), program.b - dot(program.A, x)
    terms = jnp.abs(program.q) + combine(jnp.abs(y), jnp.abs(program.A))
    room = jnp.where(costs > 0, x - program.lower, program.upper - x)
    one = jnp.where(problem.is_integer, 1 / program.x_unit, 1)
    room = jnp.where(problem.is_integer & (room < jnp.inf), room, jnp.minimum(room, one + abs(x)))
    by_costs = jnp.where(jnp.abs(costs) > rounding * terms, jnp.abs(costs) * room, 0)
    return jnp.sum(by_costs) + jnp.maximum(dot(y, slacks), 0)


def _solve(walk: Walk, node: Node) -> Walk:
    basis, n = walk.basis._replace(members=node.members), len(node.lower)
    lower, upper = (
        jnp.concatenate([new, old[n:]])
        for new, old in ((node.lower, basis.lower), (node.upper, basis.upper))
    )
    values = jnp.where(basis.is_basic, node.values, jnp.clip(node.values, lower, upper))
    walk = walk._replace(
        basis=basis._replace(lower=lower, upper=upper, values=values).refreshed(),
        weights=jnp.ones_like(values),
        stalled=jnp.int32(0),
        claim=walk.claim._replace(is_final=jnp.bool(False)),
    )
    return lax.while_loop(
        lambda both: ~both[0].claim.is_final & (both[1] < PIVOTS_PER_VARIABLE * len(values)),
        lambda both: (pivot(both[0], linear_costs(walk.program)), both[1] + 1),
        (walk, 0),
    )[0]


def _learn(tree: Tree, cost: Array) -> Tree:
    node = tree.node
    rise = (cost - node.parent_cost) / node.distance
    is_it = (jnp.arange(len(tree.rises)) == node.branch) & jnp.isfinite(rise)
    return tree._replace(rises=tree.rises + jnp.where(is_it, rise, 0), counts=tree.counts + is_it)


def _children(
    problem: QuadraticProgram, tree: Tree, walk: Walk, x: Array, cost: Array, limit: Array
) -> tuple[Node, Node]:
    """The child to dive into, and the other."""
    program, node, n = walk.program, tree.node, len(x)
    unit, is_open = program.x_unit, problem.is_integer & (node.lower < node.upper)
    whole = jnp.minimum(jnp.floor(x * unit), node.upper * unit - 1)  # Neither child is empty.
    part = jnp.where(is_open, x * unit - whole, 0)
    distances = jnp.concatenate([part, 1 - part])
    usual = (jnp.sum(tree.rises) + program.eps) / (jnp.sum(tree.counts) + program.eps)
    expected = distances * jnp.maximum(
        jnp.where(tree.counts > 0, tree.rises / tree.counts, usual), 1e-6 * usual
    )
    fraction = jnp.minimum(part, 1 - part)
    is_broken = is_open & (
        fraction >= jnp.minimum(jnp.max(fraction), 10 * HALF_DIGITS(program.eps))
    )
    j = jnp.argmax(jnp.where(is_broken, expected[:n] * expected[n:], -1)).astype(jnp.int32)

    # An integer cannot move so far from its bound that its reduced cost alone passes the limit.
    costs = program.reduced_costs(x, walk.claim.y)
    reach = jnp.floor((limit - cost) / jnp.abs(costs) * unit + NEARBY(program.eps)) / unit
    can_tighten = problem.is_integer & (jnp.abs(costs) > NEARBY(program.eps)) & (reach >= 0)
    upper = jnp.where(
        can_tighten & (costs > 0) & (x == node.lower),
        jnp.minimum(node.upper, x + reach),
        node.upper,
    )
    lower = jnp.where(
        can_tighten & (costs < 0) & (x == node.upper),
        jnp.maximum(node.lower, x - reach),
        node.lower,
    )

    same = Node(
        lower, upper, walk.basis.values, walk.basis.members, cost, j, part[j], node.depth + 1
    )
    down = same._replace(upper=with_row(upper, j, whole[j] / unit[j]))
    up = same._replace(
        lower=with_row(lower, j, (whole[j] + 1) / unit[j]), branch=j + n, distance=1 - part[j]
    )
    return select(part[j] >= 0.3, (up, down), (down, up))


def _next_node(
    pool: Node, near: Node, far: Node, splits: Array, limit: Array
) -> tuple[Node, Node, Array]:
    """The pool, the node to solve next, and the bound of `far` if there was no room for it."""
    # The last slot is spare. Writing on every step, and reading only afterwards, lets XLA
    # change the pool in place.
    costs, spare = (
        jnp.where(pool.parent_cost < limit, pool.parent_cost, jnp.inf),
        len(pool.depth) - 1,
    )
    is_open = costs < jnp.inf
    is_crowded = jnp.sum(is_open) > CROWDED * spare
    taken = jnp.where(is_crowded, jnp.argmax(jnp.where(is_open, pool.depth, -1)), jnp.argmin(costs))
    slot = jnp.where(splits, jnp.argmin(is_open), spare)
    pool = jax.tree.map(lambda column, entry: with_row(column, slot, entry), pool, far)
    waiting = jax.tree.map(lambda column: column[taken], pool)._replace(parent_cost=costs[taken])

    is_stored = slot < spare
    index = jnp.arange(len(costs))
    costs = jnp.where(is_stored & (index == slot), far.parent_cost, costs)
    pool = pool._replace(parent_cost=jnp.where(~splits & (index == taken), jnp.inf, costs))
    lost = jnp.where(splits & ~is_stored, far.parent_cost, jnp.inf)
    return pool, select(splits, near, waiting), lost
