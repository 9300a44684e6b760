"""A certified global minimum: split the box, and discard each part that cannot beat the best point.

The open boxes sit in lanes. At each step every lane halves its box with the lowest bound, keeps one
half, and passes the other to another lane. If that lane has no room the box stays whole, so no box
is ever lost. The lowest bound over the open and the discarded boxes holds for the whole box.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.method import State, Tol, Trip, Verdict
from jaxopt_course.core.point import Point
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.settings import require_between, require_count
from jaxopt_course.core.status import Reason, first_that_holds
from jaxopt_course.core.tolerances import HALF_DIGITS
from jaxopt_course.core.trees import select
from jaxopt_course.differences.primitive import HOST_CALL
from jaxopt_course.nonconvex.box import lowest, values_at
from jaxopt_course.nonconvex.enclosure import Bounded, by_intervals, by_lipschitz, centre
from jaxopt_course.nonconvex.exploration import GlobalCriterion
from jaxopt_course.nonconvex.local import polish
from jaxopt_course.nonconvex.problem import Landscape
from jaxopt_course.nonconvex.search import GlobalMethod

LANE_BITS = 8
LANES = 2**LANE_BITS
# The search has ended after this many steps in which no box could be split.
PATIENCE = 2 * LANE_BITS


class Boxes(NamedTuple):
    low: Array
    high: Array
    bound: Array  # Infinite in an empty slot.
    axis: Array  # The one to split across.


class Pool(NamedTuple):
    boxes: Boxes  # By lane and slot.
    closed: Array  # The lowest bound of any box that was discarded or is too small to split.
    lower_bound: Array
    rise: Array  # The most that the cost at a centre has been above the best point.
    blur: Array  # The rounding in the cost at the best point.
    steps: Array
    idle: Array


class Standing(NamedTuple):
    """What the criterion is told of the pool. Its fields are described there."""

    lower_bound: Array
    rise: Array
    blur: Array
    idle: Array
    steps: Array


@dataclass(frozen=True, kw_only=True)
class BranchAndBound(GlobalMethod[Pool]):
    """Branch and bound, on bounds from interval arithmetic.

    Args:
        lipschitz: A bound on the length of the gradient all over the box, to use in place of
            intervals. The certificate is then only as good as this number.
        max_boxes: The room for open boxes.
    """

    lipschitz: float | None = None
    max_boxes: int = 2**15
    default_max_steps: ClassVar[int] = 20_000

    def __post_init__(self) -> None:
        require_count("max_boxes", self.max_boxes, 2 * LANES)
        if self.lipschitz is not None:
            require_between("lipschitz", self.lipschitz, 0)

    def check(self, problem: Problem) -> None:
        if self.lipschitz is not None or "interval rules" in problem.function.traced.checks:
            return
        try:
            jax.eval_shape(lambda problem: self._bound(problem, *problem.box), problem)
        except NotImplementedError as error:
            part = "a black box" if str(error) == HOST_CALL else f"`{error}`"
            raise TypeError(
                f"The cost uses {part}, which has no interval rule. Write it another way, or "
                "pass method=jc.BranchAndBound(lipschitz=...) with a bound on its gradient."
            ) from None
        problem.function.traced.checks.add("interval rules")

    def _bound(self, problem: Problem, low: Array, high: Array) -> Bounded:
        if self.lipschitz is None:
            return by_intervals(problem, low, high)
        return by_lipschitz(problem, low, high, self.lipschitz)

    def init(self, problem: Problem, start: Point) -> State[Pool]:
        endless, zero = jnp.full_like(start.value, jnp.inf), jnp.int32(0)
        whole = Boxes(
            *problem.box,
            endless,
            jnp.argmax(problem.box.upper - problem.box.lower).astype(jnp.int32),
        )
        boxes = jax.tree.map(
            lambda a: jnp.broadcast_to(a, (LANES, self.max_boxes // LANES, *a.shape)), whole
        )
        boxes = boxes._replace(bound=boxes.bound.at[0, 0].set(-jnp.inf))
        return State(
            start,
            start.x,
            False,
            Pool(boxes, endless, -endless, 0 * start.x[0], 0 * start.x[0], zero, zero),
        )

    def readings_of(self, problem: Landscape, state: State[Pool]) -> Standing:
        pool = state.memory
        return Standing(pool.lower_bound, pool.rise, pool.blur, pool.idle, pool.steps)

    def step(self, problem: Problem, state: State[Pool], trial: Point) -> State[Pool]:
        pool, lanes = state.memory, jnp.arange(LANES)
        slots = jnp.argmin(pool.boxes.bound, axis=1)
        parents = jax.tree.map(lambda a: a[lanes, slots], pool.boxes)
        middle = centre(parents.low, parents.high)
        is_cut = parents.axis[:, None] == jnp.arange(problem.size)[None, :]
        low = jnp.concatenate([parents.low, jnp.where(is_cut, middle, parents.low)])
        high = jnp.concatenate([jnp.where(is_cut, middle, parents.high), parents.high])

        halves = jax.vmap(lambda *box: self._bound(problem, *box))(low, high)
        points = centre(halves.low, halves.high)
        values = values_at(problem, points)
        point = lowest(state.point, points, values)
        bounds = jnp.maximum(halves.bound, jnp.tile(parents.bound, 2))
        # A box that rounding keeps from being halved is closed with the bound that it has.
        was_whole = jnp.any(is_cut & (parents.low < middle) & (middle < parents.high), axis=1)
        is_spent = ~jnp.tile(was_whole, 2) & jnp.all(
            (halves.low == low) & (halves.high == high), axis=1
        )
        is_closed = is_spent | (bounds >= point.value)
        children = Boxes(
            halves.low,
            halves.high,
            jnp.where(is_closed, jnp.inf, bounds),
            jnp.argmax(halves.promise, axis=1).astype(jnp.int32),
        )
        boxes, splits = _store(pool.boxes, slots, children, point.value, pool.steps)

        closed = jnp.minimum(
            pool.closed, jnp.min(jnp.where(is_spent & jnp.tile(splits, 2), bounds, jnp.inf))
        )
        lower_bound = jnp.minimum(jnp.minimum(closed, jnp.min(boxes.bound)), point.value)
        pool = Pool(
            boxes,
            closed,
            lower_bound,
            jnp.maximum(pool.rise, jnp.max(jnp.where(values < jnp.inf, values - point.value, 0))),
            jnp.where(point.value < state.point.value, halves.blur[jnp.argmin(values)], pool.blur),
            pool.steps + 1,
            jnp.where(jnp.any(splits), 0, pool.idle + 1),
        )
        return State(point._replace(optimality=point.value - lower_bound), state.trial, True, pool)


def _store(
    boxes: Boxes, slots: Array, children: Boxes, best: Array, step: Array
) -> tuple[Boxes, Array]:
    """The pool with each parent replaced by its halves where there is room, and which those are."""
    lanes, depth = jnp.arange(LANES), boxes.bound.shape[1]
    is_open = boxes.bound[lanes, slots] < best
    boxes = boxes._replace(bound=jnp.where(boxes.bound < best, boxes.bound, jnp.inf))
    hosts = (lanes + 2 ** (step % LANE_BITS)) % LANES
    spare = jnp.argmax(boxes.bound, axis=1)[hosts]
    needs_room = children.bound[LANES:] < jnp.inf
    splits = is_open & (~needs_room | (boxes.bound[hosts, spare] == jnp.inf))
    # A slot past the end of its lane takes no write.
    places = (
        jnp.concatenate([lanes, hosts]),
        jnp.concatenate(
            [jnp.where(splits, slots, depth), jnp.where(splits & needs_room, spare, depth)]
        ),
    )
    return jax.tree.map(
        lambda old, new: old.at[places].set(new, mode="drop"), boxes, children
    ), splits


class Proof(NamedTuple):
    lower_bound: Array
    tol: Array  # The one in force.
    steps: Array


@dataclass(frozen=True)
class Certificate(GlobalCriterion[Landscape, Proof]):
    """`tol` and `optimality` refer to `fun − lower_bound`."""

    def init(self, problem: Problem, x0: Array) -> Proof:
        return Proof(jnp.full((), -jnp.inf, x0.dtype), jnp.zeros((), x0.dtype), jnp.int32(0))

    def observe(
        self, problem: Problem, watch: Proof, trip: Trip[Standing], tol: Tol
    ) -> tuple[Proof, Array]:
        pool, point = trip.readings, trip.point
        if tol is None:
            size = jnp.abs(point.value) + jnp.minimum(pool.rise, 1)
            tol = jnp.nan_to_num(HALF_DIGITS(problem.eps) * size + 4 * pool.blur, posinf=0)
        done = (
            (point.optimality <= tol)
            | (pool.idle > PATIENCE)
            | (point.value == jnp.inf) & (pool.steps > PATIENCE)
        )
        reason = first_that_holds((done, Reason.UNDER_REVIEW), otherwise=Reason.RUNNING)
        return Proof(pool.lower_bound, jnp.asarray(tol), pool.steps), reason

    def review(self, problem: Problem, watch: Proof, point: Point, tol: Tol) -> Verdict[Proof]:
        lower_bound, tol, steps = watch
        found = polish(problem, point, None)
        point = select(
            found.point.value <= point.value + problem.noise(point.value), found.point, point
        )
        # Rounding can put a computed cost a little below the true minimum.
        lower_bound = jnp.minimum(lower_bound, point.value)
        gap = point.value - lower_bound
        reason = first_that_holds(
            (point.value == jnp.inf, Reason.NOWHERE_FINITE),
            (gap <= tol, Reason.PROVED_OPTIMAL),
            otherwise=Reason.GAP_REMAINS,
        )
        evaluations = found.evaluations + steps * (2 * LANES - 1)
        return Verdict(
            point._replace(optimality=gap), reason, evaluations, Proof(lower_bound, tol, steps)
        )

    def reported(self, watch: Proof, point: Point) -> dict[str, Array]:
        return {"lower_bound": watch.lower_bound}
