"""Stage 2: the common case, a safely definite Hessian with a negligible Newton step.

The Hessian H is first checked against the gradient a little way off. That exposes a kink, an
inflection and a wrong H, and shows that Newton's method converges here. Its steps then supply the
last digits, until they stop shrinking. What is left is the cost's own noise, however large.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.core.method import Tol, Verdict
from jaxopt_course.core.point import Point
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.status import Reason, first_that_holds
from jaxopt_course.core.tolerances import LARGEST_NEGLIGIBLE, LOOSE, NEARBY, ROUNDINGS, STABLE
from jaxopt_course.core.trees import select, with_row
from jaxopt_course.linalg.magnitudes import relative_size, working_size
from jaxopt_course.linalg.products import diagonal, diagonal_matrix, dot, finite_part
from jaxopt_course.verdict.minimum.curvature import LocalModel, dense_model
from jaxopt_course.verdict.minimum.watch import Watch

MOST_STEPS = 40
# For a cost of more operations than this, differences compile much sooner than the exact Hessian.
LONGEST_EXACT = 64


class Polished(NamedTuple):
    point: Point
    step: Array  # Newton's, from that point.
    is_confirmed: Array  # Whether H is safely definite, and predicts the gradient a little way off.
    has_moved: Array
    evaluations: Array


def certify(watch: Watch, point: Point, polished: Polished, tol: Tol, eps: float) -> Verdict[Watch]:
    """A success, or else the same point, still under review."""
    if tol is None:
        arrived = is_negligible_step(polished.point, polished.step, watch.extent, eps)
    else:
        arrived = polished.point.optimality <= tol
    holds = polished.is_confirmed & arrived
    success = Reason.ROUNDING_FLOOR if tol is None else Reason.TOLERANCE_MET
    reason = first_that_holds((holds, success), otherwise=Reason.UNDER_REVIEW)
    return Verdict(select(holds, polished.point, point), reason, polished.evaluations, watch)


def is_negligible_step(point: Point, step: Array, extent: Array, eps: float) -> Array:
    """It changes no unknown by a share that anyone could care about, or the cost by nothing."""
    share = min(LOOSE(eps), LARGEST_NEGLIGIBLE)
    allowed = share * jnp.abs(point.x) + ROUNDINGS * eps * extent
    return jnp.all(jnp.abs(step) <= allowed) | (-dot(point.gradient, step) / 2 <= point.noise)


class _Progress(NamedTuple):
    polished: Polished
    is_check: Array  # Whether the next trial is the check of H, and not a step.
    goes_on: Array


class Polisher:
    """It checks H, and takes Newton steps while they help. If H fails, it takes one at most.

    A method that does not descend (a fixed step, an optax optimiser) is to be seen as it is, so it
    gets only small corrections.
    """

    def __init__(
        self,
        problem: Problem,
        watch: Watch,
        point: Point,
        tol: Tol,
        descends: bool,
        model: LocalModel,
    ) -> None:
        self.problem, self.watch, self.model, self.tol = problem, watch, model, tol
        is_near = jnp.all(jnp.abs(model.step) <= NEARBY(model.eps) * model.typical)
        wants_step = jnp.any(model.step != 0) & (tol is None or point.optimality > tol)
        self.wants_step = wants_step & (descends | is_near)
        self.aside = problem.project(point.x + model.displacement(point)) - point.x
        no, checks = jnp.bool(False), model.is_definite & (is_near | ~self.wants_step)
        nothing = Polished(point, model.step, no, no, jnp.int32(0))
        self.start = _Progress(nothing, checks, checks | self.wants_step)

    def run(self) -> Polished:
        def advance(progress: _Progress) -> _Progress:
            return self.after(progress, self.problem.evaluate(self.trial(progress)))

        return lax.while_loop(lambda progress: progress.goes_on, advance, self.start).polished

    def trial(self, progress: _Progress) -> Array:
        x, step = progress.polished.point.x, progress.polished.step
        step = _within_bounds(self.problem, self.model, x, step)
        return self.problem.project(x + jnp.where(progress.is_check, self.aside, step))

    def after(self, progress: _Progress, trial: Point) -> _Progress:
        (now, is_check, _), model, watch, tol = progress, self.model, self.watch, self.tol
        old, step, eps = now.point, -model.solve(trial.gradient), model.eps
        agrees = model.length(now.step - step - self.aside) <= STABLE * model.length(self.aside)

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
        goes_on = jnp.where(is_check, self.wants_step, helps & now.is_confirmed & ~is_done)
        return _Progress(following, jnp.bool(False), goes_on)


def quick_polish(
    problem: Problem, watch: Watch, point: Point, tol: Tol, descends: bool
) -> Polished:
    """All that the certificate needs, in the form that compiles soonest.

    For a long cost, H comes from differences of the gradient. Those are the first round of the loop
    that then takes Newton's steps, so that the cost is compiled once for both.
    """
    x, program = point.x, problem.program

    def polisher(gradient: Array, hessian: Array) -> Polisher:
        model = dense_model(problem, point, watch.extent, gradient, hessian, may_shift=False)
        return Polisher(problem, watch, point, tol, descends, model)

    if program.length <= LONGEST_EXACT and not program.primitives & {"scan", "while", "cholesky"}:
        return polisher(*problem.gradient_and_hessian(x)).run()
    steps, n = diagonal_matrix(LOOSE(problem.eps) * working_size(x, watch.extent)), x.size
    stencil = jax.vmap(problem.project)(x[None] + jnp.concatenate([steps, -steps, 0 * steps[:1]]))
    widths = diagonal(stencil[:n] - stencil[n:-1])  # They are one-sided at a bound.

    def one_round(carry: tuple[Array, Array, _Progress]) -> tuple[Array, Array, _Progress]:
        k, gradients, progress = carry
        rows = (gradients[:n] - gradients[n:-1]) / widths[:, None]
        newton = polisher(gradients[-1], (rows + rows.T) / 2)
        progress = select(k == 1, newton.start, progress)
        trial = newton.trial(progress)

        def evaluate(i: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
            value, gradient = problem.value_and_gradient(jnp.where(k == 0, stencil[i], trial))
            return value, with_row(found[1], i, gradient)

        count = jnp.where(k == 0, len(stencil), progress.goes_on)
        value, found = lax.fori_loop(0, count, evaluate, (point.value, gradients))
        following = newton.after(
            progress, problem.point(trial, value, found[0], problem.noise(value))
        )
        progress = select((k > 0) & progress.goes_on, following, progress)
        return k + 1, jnp.where(k == 0, found, gradients), progress

    no = jnp.bool(False)
    blank = _Progress(Polished(point, x, no, no, jnp.int32(0)), no, ~no)
    start = jnp.int32(0), jnp.zeros_like(stencil), blank
    return lax.while_loop(lambda carry: carry[2].goes_on, one_round, start)[2].polished


def _within_bounds(problem: Problem, model: LocalModel, x: Array, step: Array) -> Array:
    """Where a bound cuts Newton's step short, the other unknowns make up for that."""
    if not (problem.bounded and problem.is_small):
        return step
    cut = jnp.where(problem.project(x + step) == x + step, 0, problem.project(x + step) - x - step)
    response = model.solve(cut)
    corrected = step + finite_part(response * dot(cut, cut) / dot(cut, response))
    return jnp.where(cut == 0, corrected, step)
