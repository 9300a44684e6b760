"""The best of many local solves, and the distinct minima among them."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.core.bounds import Fixed
from jaxopt_course.core.loop import Limits
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.result import Minima, Result
from jaxopt_course.core.tolerances import HALF_DIGITS
from jaxopt_course.core.trees import with_row
from jaxopt_course.engine.batching.devices import map_over_devices, on_every_device
from jaxopt_course.engine.batching.threads import deal, gather, in_threads, usable_threads
from jaxopt_course.engine.plan import Plan
from jaxopt_course.linalg.products import finite_part, positive_or
from jaxopt_course.tracing.meshes import require_whole_batch

MOST_MINIMA = 1_000
# Two answers are one minimum if they are within this share of x's size (or of one, if that is
# more), or of the spread of the starts if that is less.
SAME = 1e-3


class Shared(NamedTuple):
    """What the solves from all the starts have in common."""

    problem: Problem
    limits: Limits
    fixed: Fixed | None  # Each solve holds these at its own start.


def solve_from_all(plan: Plan, starts: list[Array], shared: Shared) -> Result:
    """A direct call shares the starts between the cores of a CPU."""
    require_whole_batch(starts)
    if shared.problem.calls_host:
        return plan.jitted(_in_turn)(starts, shared)
    threads = 1 if plan.monitor else min(usable_threads(), len(starts[0]))
    if threads == 1:
        return plan.jitted(_at_once)(*on_every_device((starts, shared), plan.monitor))
    shares = in_threads(plan.jitted(_solve), deal(starts, threads), shared)
    return plan.jitted(_from_shares)(starts, shares, shared)


def _solve(plan: Plan, starts: list[Array], shared: Shared, spreads: bool = True) -> Result:
    def solve(start: list[Array], shared: Shared) -> Result:
        problem, limits, fixed = shared
        if fixed:
            problem = problem.within(fixed.box_at(problem.flatten(start)))
        return plan.without_bar().solve(start, problem, limits)

    return map_over_devices(solve, starts, shared, plan.monitor, spreads)


def _in_turn(plan: Plan, starts: list[Array], shared: Shared) -> Result:
    return _summary(shared.problem, starts, _solve(plan, starts, shared, spreads=False))


def _at_once(plan: Plan, starts: list[Array], shared: Shared) -> Result:
    return _summary(shared.problem, starts, _solve(plan, starts, shared))


def _from_shares(plan: Plan, starts: list[Array], shares: list[Result], shared: Shared) -> Result:
    return _summary(shared.problem, starts, gather(shares, len(starts[0])))


def _summary(problem: Problem, starts: list[Array], runs: Result) -> Result:
    flatten = jax.vmap(problem.flatten)
    is_eligible = jnp.where(jnp.any(runs.success), runs.success, ~jnp.isnan(runs.fun))
    best = jnp.argmin(jnp.where(is_eligible, runs.fun, jnp.inf))

    x, spread = flatten(jax.tree.leaves(runs.x)), jnp.ptp(finite_part(flatten(starts)), axis=0)
    values = jnp.where(runs.success, runs.fun, jnp.inf)
    leaders, counts = _group(*lax.stop_gradient((x, values, spread)), problem.eps)
    minima = Minima(
        problem.unflatten(jnp.where(counts[:, None] > 0, x[leaders], jnp.nan)),
        jnp.where(counts > 0, runs.fun[leaders], jnp.nan),
        counts,
    )
    return replace(jax.tree.map(lambda column: column[best], runs), runs=runs, minima=minima)


def _group(x: Array, values: Array, spread: Array, eps: float) -> tuple[Array, Array]:
    """The lowest run of each group, from the lowest up, and the sizes of the groups."""
    room = min(len(x), MOST_MINIMA)

    def take_lowest(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        values, leaders, counts, found = carry
        leader = jnp.argmin(values).astype(jnp.int32)
        size = jnp.abs(x[leader])
        radius = (
            SAME * jnp.minimum(jnp.maximum(size, 1), positive_or(spread, jnp.inf))
            + 4 * HALF_DIGITS(eps) * size
        )
        joins = (values < jnp.inf) & jnp.all(
            jnp.abs(x - x[leader][None, :]) <= radius[None, :], axis=1
        )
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
