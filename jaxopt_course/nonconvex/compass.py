"""Compass search: a last local solve from values alone, for more unknowns than a simplex can take.

It tries a step each way along every axis, as one batch, and then all the helpful ones together.
An axis's step doubles if it helped, and otherwise halves. A point that no short step improves is
stationary only if the cost is smooth there, since a kink can hide a way down between the axes.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.core.method import Tol, Verdict
from jaxopt_course.core.point import Point
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.status import Reason, first_that_holds
from jaxopt_course.core.tolerances import HALF_DIGITS, LOOSE, NEGLIGIBLE
from jaxopt_course.core.trees import select
from jaxopt_course.nonconvex.box import lowest, values_at

FIRST_STEP = 0.01  # As a share of the box.
MOST_POLLS = 400


class Poll(NamedTuple):
    point: Point
    steps: Array
    polls: Array
    is_settled: Array


def compass_search(problem: Problem, point: Point, tol: Tol) -> Verdict[None]:
    """`tol` and `optimality` refer to the longest step."""
    n, widths = problem.size, problem.box.upper - problem.box.lower
    shortest = HALF_DIGITS(problem.eps) * widths if tol is None else jnp.minimum(tol, widths)

    def poll(last: Poll) -> Poll:
        x, steps = last.point.x, last.steps
        ahead, behind = _along_axes(problem, x, steps)
        either = jnp.minimum(ahead, behind)
        helps = either < last.point.value
        moves = jnp.where(helps, jnp.where(ahead < behind, steps, -steps), 0)
        single = jnp.where(jnp.arange(n) == jnp.argmin(either), moves, 0)
        trials = jnp.stack([problem.project(x + move) for move in (moves, single)])
        return Poll(
            lowest(last.point, trials, values_at(problem, trials)),
            jnp.clip(select(helps, 2 * steps, steps / 2), shortest, widths),
            last.polls + 1,
            ~jnp.any(helps) & jnp.all(steps <= shortest),
        )

    first = Poll(point, FIRST_STEP * widths, jnp.int32(0), jnp.bool(False))
    last = lax.while_loop(lambda p: ~p.is_settled & (p.polls < MOST_POLLS), poll, first)
    point = last.point._replace(optimality=jnp.max(last.steps))
    reason = first_that_holds(
        (last.is_settled, _judge(problem, point, LOOSE(problem.eps) * widths)),
        otherwise=Reason.NO_PROGRESS,
    )
    return Verdict(point, reason, last.polls * (2 * n + 2) + 4 * n, None)


def _judge(problem: Problem, point: Point, reach: Array) -> Array:
    """Four times as far away, a smooth cost has risen 16 times as much, and a kinked one 4."""
    scales = jnp.array([0.25, 1], reach.dtype)
    sides = lax.map(lambda scale: _along_axes(problem, point.x, scale * reach), scales)
    near, far = jnp.sum(sides - point.value, axis=1)
    is_inside = (problem.box.lower < point.x - reach) & (point.x + reach < problem.box.upper)
    has_kink = is_inside & (near > NEGLIGIBLE * problem.noise(point.value)) & (far < 8 * near)
    return first_that_holds(
        (jnp.any(sides == jnp.inf), Reason.EDGE_OF_DOMAIN),
        (jnp.any(has_kink), Reason.NO_PROGRESS),
        (jnp.all(sides == point.value), Reason.PLATEAU),
        otherwise=Reason.ROUNDING_FLOOR,
    )


def _along_axes(problem: Problem, x: Array, steps: Array) -> Array:
    """The values one step ahead on each axis, and one step behind."""
    moves = jnp.concatenate([jnp.diag(steps), -jnp.diag(steps)])
    points = jnp.clip(x[None, :] + moves, *(side[None, :] for side in problem.box))
    return values_at(problem, points).reshape(2, -1)
