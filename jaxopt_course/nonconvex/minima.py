"""The best of many local solves, and the distinct minima among them."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.core.bounds import Fixed
from jaxopt_course.core.loop import Limits
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.result import Minima, Result
from jaxopt_course.core.tolerances import HALF_DIGITS, TIGHT
from jaxopt_course.core.trees import with_row
from jaxopt_course.engine.batching.chunks import Leaves, in_chunks
from jaxopt_course.engine.batching.devices import AXIS, can_spread, on_every_device, over_devices
from jaxopt_course.engine.batching.lapack import needs_one_device
from jaxopt_course.engine.batching.pieces import Batch, can_run_in_pieces
from jaxopt_course.engine.compiled import MOST_COMPILED
from jaxopt_course.engine.monitor import count_piece, new_clock, piece_size
from jaxopt_course.engine.plan import Plan
from jaxopt_course.engine.task import Task
from jaxopt_course.linalg.products import finite_part, positive_or
from jaxopt_course.tracing.jaxprs import Program
from jaxopt_course.tracing.meshes import require_whole_batch
from jaxopt_course.tracing.recent import Recent

# Under a transform, a device works on at most this many numbers of the starts at a time.
CHUNK_ENTRIES = 2**18
MOST_MINIMA = 1_000
# Two answers are one minimum if they are within this share of x's size (or of one, if that is
# more), or of the spread of the starts if that is less.
SAME = 1e-3


class Shared(NamedTuple):
    """What the solves from all the starts have in common."""

    problem: Problem
    limits: Limits
    fixed: Fixed | None  # Each solve holds these at its own start.


_batches: Recent[Batch] = Recent(MOST_COMPILED)


def solve_from_all(plan: Plan, starts: list[Array], shared: Shared, by_cost: bool) -> Result:
    require_whole_batch(starts)
    if plan.monitor.is_timed:
        shared = shared._replace(limits=shared.limits._replace(clock=new_clock(starts)))
    if not _is_serial(plan, shared.problem):
        starts, shared = on_every_device((starts, shared))
    if can_run_in_pieces():
        make = partial(Batch, partial(_solve, plan))
        batch = _batches.get(plan, make) if plan.is_shared else make()
        runs = batch(starts, shared)
    else:
        runs = plan.jitted(_in_one_program)(starts, shared)
    summary = plan.jitted(_summary_by_cost if by_cost else _summary)
    return replace(summary(shared.problem, starts, runs), runs=runs)


def _is_serial(plan: Plan, problem: Problem) -> bool:
    """The user's Python code sees each start once, and in order."""
    return plan.monitor.is_serial or problem.calls_host


def _solve(plan: Plan, start: Leaves, shared: Shared) -> Result:
    problem, limits, fixed = shared
    if fixed:
        problem = problem.within(fixed.box_at(problem.flatten(list(start))))
    return Task(plan, list(start), problem, limits).run()


def _in_one_program(plan: Plan, starts: list[Array], shared: Shared) -> Result:
    """All the runs, on every device. Under a transform there are no threads."""
    total, monitor, bar = len(starts[0]), plan.monitor, plan.monitor.bar
    largest = max(CHUNK_ENTRIES * total // sum(leaf.size for leaf in starts), 1)
    quiet, first = partial(_solve, plan.without_bar()), [leaf[0] for leaf in starts]
    spreads = can_spread() and not _is_serial(plan, shared.problem)
    spreads = spreads and not needs_one_device(lambda: Program.trace(quiet, first, shared)[0])

    def on_one_device(starts: list[Array], shared: Shared) -> Result:
        one = partial(quiet, shared=shared)
        if bar is None:
            return in_chunks(one, total if monitor else largest, starts)
        devices, device = (jax.local_device_count(), lax.axis_index(AXIS)) if spreads else (1, 0)

        def report(piece: Array, pieces: int, runs: Result) -> None:
            count_piece(bar, total, devices, device, piece, pieces, runs.fun, runs.optimality)

        return in_chunks(one, min(largest, piece_size(len(starts[0]), monitor)), starts, report)

    return over_devices(on_one_device, starts, shared) if spreads else on_one_device(starts, shared)


def _summary(
    plan: Plan, problem: Problem, starts: list[Array], runs: Result, by_cost: bool = False
) -> Result:
    flatten = jax.vmap(problem.flatten)
    is_eligible = jnp.where(jnp.any(runs.success), runs.success, ~jnp.isnan(runs.fun))
    best = jnp.argmin(jnp.where(is_eligible, runs.fun, jnp.inf))

    x = flatten(jax.tree.leaves(runs._bare.x))
    spread = jnp.ptp(finite_part(flatten(starts)), axis=0)
    values = jnp.where(runs.success, runs.fun, jnp.inf)
    slopes = runs.optimality if by_cost else None
    leaders, counts = _group(*lax.stop_gradient((x, values, spread, slopes)), problem.eps)
    minima = Minima(
        problem.unflatten(jnp.where(counts[:, None] > 0, x[leaders], jnp.nan)),
        jnp.where(counts > 0, runs.fun[leaders], jnp.nan),
        counts,
    )
    return replace(jax.tree.map(lambda column: column[best], runs), minima=minima)


_summary_by_cost = partial(_summary, by_cost=True)


def _group(
    x: Array, values: Array, spread: Array, slopes: Array | None, eps: float
) -> tuple[Array, Array]:
    """The lowest run of each group, from the lowest up, and the sizes of the groups.

    With the runs' `slopes`, those of equal cost are one group too. Costs are equal if they differ
    by rounding, or by what such a slope makes of a move that would leave x in its group.
    """
    room = min(len(x), MOST_MINIMA)

    def take_lowest(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        values, leaders, counts, found = carry
        leader = jnp.argmin(values).astype(jnp.int32)
        size = jnp.abs(x[leader])
        radius = (
            SAME * jnp.minimum(jnp.maximum(size, 1), positive_or(spread, jnp.inf))
            + 4 * HALF_DIGITS(eps) * size
        )
        joins = jnp.all(jnp.abs(x - x[leader][None, :]) <= radius[None, :], axis=1)
        if slopes is not None:
            doubt = TIGHT(eps) * jnp.abs(values) + (slopes + slopes[leader]) * jnp.sum(radius)
            joins |= values - values[leader] <= doubt
        joins &= values < jnp.inf
        counts = with_row(counts, found, jnp.sum(joins, dtype=jnp.int32))
        return (
            jnp.where(joins, jnp.inf, values),
            with_row(leaders, found, leader),
            counts,
            found + 1,
        )

    empty = jnp.zeros(room, jnp.int32)
    start: tuple[Array, ...] = values, empty, empty, jnp.int32(0)
    end = lax.while_loop(lambda c: jnp.any(c[0] < jnp.inf) & (c[3] < room), take_lowest, start)
    return end[1], end[2]
