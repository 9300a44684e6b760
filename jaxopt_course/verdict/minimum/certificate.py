"""Stage 2: the common case, a safely definite Hessian with a negligible Newton step.

The Hessian H is first checked against the gradient a little way off. That exposes a kink, an
inflection and a wrong H, and shows that Newton's method converges here. Its steps then supply the
last digits, until they stop shrinking. What is left is the cost's own noise, however large.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.core.method import Tol, Verdict
from jaxopt_course.core.point import Point
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.status import Reason, first_that_holds
from jaxopt_course.core.tolerances import LOOSE, NEARBY, ROUNDINGS, STABLE
from jaxopt_course.core.trees import select
from jaxopt_course.linalg.magnitudes import relative_size
from jaxopt_course.linalg.products import dot, finite_part
from jaxopt_course.verdict.minimum.curvature import LocalModel
from jaxopt_course.verdict.minimum.watch import Watch

MOST_STEPS = 40
# No step counts as negligible beyond this share of x, however coarse the dtype.
LARGEST_NEGLIGIBLE = 1e-4


class Polished(NamedTuple):
    point: Point
    step: Array  # Newton's, from that point.
    is_confirmed: Array  # Whether H is safely definite, and predicts the gradient a little way off.
    has_moved: Array
    evaluations: Array


def certify(
    watch: Watch, point: Point, model: LocalModel, polished: Polished, tol: Tol
) -> Verdict[Watch]:
    """A success, or else the same point, still under review."""
    if tol is None:
        arrived = is_negligible_step(polished.point, polished.step, model, watch.extent)
    else:
        arrived = polished.point.optimality <= tol
    holds = polished.is_confirmed & arrived
    success = Reason.ROUNDING_FLOOR if tol is None else Reason.TOLERANCE_MET
    reason = first_that_holds((holds, success), otherwise=Reason.UNDER_REVIEW)
    return Verdict(select(holds, polished.point, point), reason, polished.evaluations, watch)


def is_negligible_step(point: Point, step: Array, model: LocalModel, extent: Array) -> Array:
    """It changes no unknown by a share that anyone could care about, or the cost by nothing."""
    share = min(LOOSE(model.eps), LARGEST_NEGLIGIBLE)
    allowed = share * jnp.abs(point.x) + ROUNDINGS * model.eps * extent
    return jnp.all(jnp.abs(step) <= allowed) | (-dot(point.gradient, step) / 2 <= point.noise)


def polish(
    problem: Problem, watch: Watch, point: Point, model: LocalModel, tol: Tol, descends: bool
) -> Polished:
    """Check H if it is definite, and take Newton steps with it: one, unless it is confirmed.

    A method that does not descend (a fixed step, an optax optimiser) is to be seen as it is, so it
    gets only small corrections.
    """
    eps, is_near = problem.eps, jnp.all(jnp.abs(model.step) <= NEARBY(model.eps) * model.typical)
    wants_step = jnp.any(model.step != 0) & (tol is None or point.optimality > tol)
    wants_step &= descends | is_near
    aside = problem.project(point.x + model.displacement(point)) - point.x

    def advance(carry: tuple[Polished, Array, Array]) -> tuple[Polished, Array, Array]:
        now, is_check, _ = carry
        old = now.point
        move = jnp.where(is_check, aside, _within_bounds(problem, model, old.x, now.step))
        trial = problem.evaluate(problem.project(old.x + move))
        step = -model.solve(trial.gradient)
        agrees = model.length(now.step - step - aside) <= STABLE * model.length(aside)

        slope = dot(old.gradient, now.step)
        ceiling = jnp.where(now.is_confirmed, jnp.inf, old.value + model.allowance(old))
        helps = ~is_check & (jnp.abs(dot(trial.gradient, now.step)) < jnp.abs(slope) / 2)
        helps &= trial.is_finite & (trial.value <= jnp.minimum(ceiling, watch.start_value))
        is_done = relative_size(step, trial.x, eps * watch.extent) <= ROUNDINGS * eps
        is_done |= (tol is not None and trial.optimality <= tol) | (now.evaluations > MOST_STEPS)
        following = Polished(
            *select(helps, (trial, step), (old, now.step)),
            jnp.where(is_check, agrees & trial.is_finite, now.is_confirmed),
            now.has_moved | helps,
            now.evaluations + 1,
        )
        return following, no, jnp.where(is_check, wants_step, helps & now.is_confirmed & ~is_done)

    no, checks = jnp.bool(False), model.is_definite & (is_near | ~wants_step)
    start = Polished(point, model.step, no, no, jnp.int32(0)), checks, checks | wants_step
    return lax.while_loop(lambda carry: carry[2], advance, start)[0]


def _within_bounds(problem: Problem, model: LocalModel, x: Array, step: Array) -> Array:
    """Where a bound cuts Newton's step short, the other unknowns make up for that."""
    if not (problem.bounded and problem.is_small):
        return step
    cut = jnp.where(problem.project(x + step) == x + step, 0, problem.project(x + step) - x - step)
    response = model.solve(cut)
    corrected = step + finite_part(response * dot(cut, cut) / dot(cut, response))
    return jnp.where(cut == 0, corrected, step)
