"""The primal-dual interior-point method, after Wächter and Biegler's Ipopt.

It takes Newton steps on a barrier problem, and lowers μ whenever that problem is roughly solved,
so the iterates follow a path through the interior to a solution. A filter chooses the step size.
A full step can be rejected only because the constraints curve (the Maratos effect), so the first
answer to a rejection is a second-order correction, which aims again from the gaps at the trial.

If no step is acceptable, the review looks for a feasible point and starts the method again.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.constrained.barrier import Barrier, Step
from jaxopt_course.constrained.filter import Filter
from jaxopt_course.constrained.kkt import blank_barrier_factor
from jaxopt_course.constrained.problem import Constrained
from jaxopt_course.constrained.scaling import Scaling, scaling_at, units
from jaxopt_course.core.method import SelfStarting, Start, State
from jaxopt_course.core.point import Point, largest_magnitude
from jaxopt_course.core.tolerances import VANISHED
from jaxopt_course.core.trees import select
from jaxopt_course.linalg.factors.null_space import KKTFactor
from jaxopt_course.linalg.products import dot

FIRST_MU = 0.1
# A barrier problem is solved once its error is this many times μ. Then μ falls by the factor, or
# to the power 1.5 if that is lower.
SOLVED, MU_FACTOR = 10, 0.2
# A multiplier stays within this factor of μ/s.
DRIFT = 1e10
FIRST_SHIFT = 1e-4
MOST_CORRECTIONS = 3


class Search(NamedTuple):
    size: Array  # The share of the plain Newton step, or zero before that is known.
    slope: Array
    corrections: Array  # Those made for the pending trial. It is negative once they are given up.
    gaps: Array  # What the pending trial's step is to close.
    theta: Array  # At the last trial.


class Memory(NamedTuple):
    scaling: Scaling
    slacks: Array
    multipliers: Array
    mu: Array
    filter: Filter
    factor: KKTFactor
    next_shift: Array
    search: Search
    step: Step
    size: Array  # The share of `step` that the pending trial takes.
    error: Array  # With μ = 0.


class OnPath(NamedTuple):
    """What the criterion is told of the method's place on the central path."""

    mu: Array
    error: Array  # In the scaled KKT conditions.
    share: Array  # Of Newton's step, that the next trial takes.
    promise: Array  # What that step would change the cost by.
    factor: KKTFactor  # That of the step.
    rows: Array  # The factors by which the method scales the constraints.
    cost_unit: Array  # The change in the cost that is one in its scaling.


class BarrierWeight(Protocol):
    """A restart goes on with the μ that the criterion has kept."""

    mu: Array


@dataclass(frozen=True)
class InteriorPoint(SelfStarting[Constrained, Memory]):
    takes_bounds: ClassVar[bool] = True
    default_max_steps: ClassVar[int] = 3_000

    def first_state(
        self, problem: Constrained, start: Start[BarrierWeight | None]
    ) -> State[Memory]:
        """The start is strictly inside the bounds, and further so while μ is large."""
        x = start.point.x
        mu = jnp.full((), FIRST_MU, x.dtype) if start.watch is None else start.watch.mu
        x = problem.box.inside(x, mu / 10 * units(problem, x))
        blank = start.point._replace(x=x)
        rows, zero = jnp.ones_like(blank.dual), jnp.zeros_like(blank.value)
        memory = Memory(
            scaling=Scaling(x, zero, rows),
            slacks=rows,
            multipliers=rows,
            mu=mu,
            filter=Filter.empty(zero),
            factor=blank_barrier_factor(problem, x),
            next_shift=zero,
            search=Search(zero, zero, jnp.int32(0), rows, zero),
            step=Step(x, rows, rows, zero),
            size=zero,
            error=zero,
        )
        return State(blank, x, False, memory)

    def readings_of(self, problem: Constrained, state: State[Memory]) -> OnPath:
        memory, (_, cost, rows) = state.memory, state.memory.scaling
        promise = jnp.abs(memory.step.slope) / cost
        return OnPath(memory.mu, memory.error, memory.size, promise, memory.factor, rows, 1 / cost)

    def step(self, problem: Constrained, state: State[Memory], trial: Point) -> State[Memory]:
        memory, step, search = state.memory, state.memory.step, state.memory.search
        old = _barrier(problem, state.point, memory)
        slacks = _slacks(old._replace(point=trial), old.slacks + memory.size * step.slacks)
        new = old._replace(point=trial, slacks=slacks)
        noise = memory.scaling.cost * (
            old.point.noise + problem.eps * dot(jnp.abs(old.point.gradient), jnp.abs(trial.x))
        )
        accepted, kept = memory.filter.judge(old.merit, new.merit, search.size, search.slope, noise)
        accepted = state.point.is_blank | (accepted & trial.is_finite)

        def accept() -> tuple[Point, Memory]:
            dual_size = old.longest(old.multipliers, step.multipliers)
            sizes = jnp.where(problem.is_inequality, dual_size, memory.size)
            moved, centre = old.multipliers + sizes * step.multipliers, old.mu / slacks
            bounded = jnp.clip(moved, centre / DRIFT, centre * DRIFT)
            multipliers = jnp.where(problem.is_inequality, bounded, moved)
            scaling, room, forces, pairs = lax.cond(
                state.point.is_blank,
                lambda: _at_start(problem, trial, old.mu),
                lambda: (old.scaling, slacks, multipliers, kept),
            )
            now = Barrier(problem, scaling, trial, room, forces, old.mu)
            return _at_new_point(now, pairs, memory)

        def reject() -> tuple[Point, Memory]:
            theta, count = new.merit.theta, search.corrections
            helps = jnp.where(count == 0, theta >= old.merit.theta, theta < 0.99 * search.theta)
            corrects = (
                helps & (theta > 0) & trial.is_finite & (count >= 0) & (count < MOST_CORRECTIONS)
            )
            corrected = search._replace(
                corrections=count + 1, gaps=memory.size * search.gaps + new.gaps, theta=theta
            )
            shorter = search._replace(
                size=search.size / 2, corrections=jnp.int32(-1), gaps=old.gaps
            )
            return old.point, memory._replace(search=select(corrects, corrected, shorter))

        point, following = lax.cond(accepted, accept, reject)
        return _propose(problem, point, following, accepted)


def _barrier(problem: Constrained, point: Point, memory: Memory) -> Barrier:
    return Barrier(problem, memory.scaling, point, memory.slacks, memory.multipliers, memory.mu)


def _slacks(now: Barrier, least: Array) -> Array:
    """A slack becomes its constraint's value, unless that has fallen far below `least`."""
    problem, values = now.problem, now.values
    is_bound = jnp.arange(values.size) >= problem.given
    # Rounding can put x on a bound, where the slack's own step is the better guide.
    slacks = jnp.where(values > jnp.where(is_bound, 0, least / 4), values, least)
    return jnp.where(problem.is_inequality, slacks, 1)


def _at_start(
    problem: Constrained, start: Point, mu: Array
) -> tuple[Scaling, Array, Array, Filter]:
    scaling = scaling_at(problem, start, units(problem, start.x))
    slacks = _slacks(Barrier(problem, scaling, start, start.dual, start.dual, mu), mu / 10)
    centred = jnp.where(problem.is_inequality, jnp.where(mu == FIRST_MU, 1, mu / slacks), 0)
    now = Barrier(problem, scaling, start, slacks, centred, mu)
    now = now.with_fitted_multipliers() if problem.equalities else now
    return scaling, slacks, now.multipliers, Filter.empty(jnp.maximum(now.merit.theta, 1))


def _at_new_point(now: Barrier, kept: Filter, last: Memory) -> tuple[Point, Memory]:
    problem = now.problem
    point = problem.with_multipliers(now.point, now.scaling.unscale(now.multipliers))
    mu = lax.while_loop(
        lambda mu: (now.error(mu) <= SOLVED * mu) & (mu > problem.eps),
        lambda mu: jnp.maximum(jnp.minimum(MU_FACTOR * mu, mu * jnp.sqrt(mu)), problem.eps),
        now.mu,
    )
    kept = select(mu < now.mu, Filter.empty(kept.unit), kept)
    now = now._replace(point=point, mu=mu)
    factor = now.factor(jnp.where(last.next_shift > 0, last.next_shift, FIRST_SHIFT))
    lower_shift, zero = jnp.maximum(factor.shift / 3, VANISHED(problem.eps)), jnp.zeros_like(mu)
    return point, last._replace(
        scaling=now.scaling,
        slacks=now.slacks,
        multipliers=now.multipliers,
        mu=mu,
        filter=kept,
        factor=factor,
        next_shift=jnp.where(factor.shift > 0, lower_shift, last.next_shift),
        search=Search(zero, zero, jnp.int32(0), now.gaps, zero),
        error=now.error(0),
    )


def _propose(
    problem: Constrained, point: Point, memory: Memory, accepted: Array | bool
) -> State[Memory]:
    now, search = _barrier(problem, point, memory), memory.search
    step = now.step(memory.factor, search.gaps)
    longest = now.longest(now.slacks, step.slacks)
    search = select(
        search.corrections == 0, search._replace(size=longest, slope=step.slope), search
    )
    size = jnp.where(search.corrections > 0, longest, search.size)
    size = jnp.where(largest_magnitude(step.x) < jnp.inf, size, 0)
    trial = point.x + jnp.where(size > 0, size * memory.scaling.x * step.x, 0)
    return State(point, trial, accepted, memory._replace(search=search, step=step, size=size))
