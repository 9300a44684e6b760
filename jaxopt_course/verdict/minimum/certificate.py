"""Stage 2: the common case, a safely definite Hessian with a negligible Newton step.

The Hessian H is formed once, and serves for all of Newton's steps. If it is definite and the point
is near a minimum, it is checked before them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_course.core.method import Tol, Verdict
from jaxopt_course.core.point import Point
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.status import Reason
from jaxopt_course.core.tolerances import LARGEST_NEGLIGIBLE, LOOSE, NEARBY, ROUNDINGS
from jaxopt_course.core.trees import select, with_row
from jaxopt_course.linalg.magnitudes import relative_size, working_size
from jaxopt_course.linalg.products import diagonal, diagonal_matrix, dot, finite_part
from jaxopt_course.verdict.minimum.curvature import LocalModel, dense_model
from jaxopt_course.verdict.minimum.watch import MinimumWatch
from jaxopt_course.verdict.polish import Polished, Polisher, Trial, certified

# For a cost of more operations than this, differences compile much sooner than the exact Hessian.
LONGEST_EXACT = 64
# With differences, Newton's step must promise so many times the noise, or move x by this share.
WORTH_A_STEP, VISIBLE_STEP = 1e3, 3e-7


class PointAndStep(NamedTuple):
    point: Point
    step: Array  # Newton's, from that point.


GradientPolish = Polished[PointAndStep, None]


def certify(
    watch: MinimumWatch, point: Point, polished: GradientPolish, tol: Tol, eps: float
) -> Verdict[MinimumWatch]:
    """A success, or else the same point, still under review."""
    best, step = polished.best
    has_arrived = tol is not None or is_negligible_step(best, step, watch.extent, eps)
    reason = certified(polished.is_confirmed & has_arrived, best, tol)
    reached = select(reason == Reason.UNDER_REVIEW, point, best)
    return Verdict(reached, reason, polished.evaluations, watch)


def is_negligible_step(point: Point, step: Array, extent: Array, eps: float) -> Array:
    """It changes no unknown by a share that anyone could care about, or the cost by nothing."""
    share = min(LOOSE(eps), LARGEST_NEGLIGIBLE)
    allowed = share * jnp.abs(point.x) + ROUNDINGS * eps * extent
    return jnp.all(jnp.abs(step) <= allowed) | (-dot(point.gradient, step) / 2 <= point.noise)


class NewtonOnGradient(Polisher[PointAndStep, None]):
    """The error is the slope along the last step. Only a definite H nearby is worth a check.

    A method that does not descend (a fixed step, an optax optimiser) is to be seen as it is, so it
    gets only small corrections.
    """

    keeps_factor, most_evaluations = True, 42

    def __init__(
        self,
        problem: Problem,
        watch: MinimumWatch,
        point: Point,
        tol: Tol,
        descends: bool,
        model: LocalModel,
    ) -> None:
        self.problem, self.watch, self.model, self.tol = problem, watch, model, tol
        self.point, self.descends = point, descends
        self.aside = problem.project(point.x + model.displacement(point)) - point.x

    def first(self) -> GradientPolish:
        model, point, tol = self.model, self.point, self.tol
        is_near = jnp.all(jnp.abs(model.step) <= NEARBY(model.eps) * model.typical)
        wants_step = jnp.any(model.step != 0) & (tol is None or point.optimality > tol)
        wants_step &= (self.descends | is_near) & ~self._is_resolved(point, model.step)
        if self.problem.by_differences:  # A simulation may not end if it is sent far out.
            wants_step &= model.is_definite | is_near
        wants_check = model.is_definite & (is_near | ~wants_step)
        return Polished.at(PointAndStep(point, model.step), None, wants_step, wants_check)

    def next_trial(self, now: GradientPolish) -> Trial[PointAndStep, None]:
        return self.measure(now, self.problem.evaluate(self.place(now)))

    def place(self, now: GradientPolish) -> Array:
        x = now.best.point.x
        step = _within_bounds(self.problem, self.model, x, now.best.step)
        return self.problem.project(x + jnp.where(self.is_check(now), self.aside, step))

    def measure(self, now: GradientPolish, new: Point) -> Trial[PointAndStep, None]:
        (old, last), model, watch, tol = now.best, self.model, self.watch, self.tol
        step, eps = -model.solve(new.gradient), model.eps
        missed = jnp.where(new.is_finite, model.length(last - step - self.aside), jnp.inf)
        slopes = jnp.abs(dot(new.gradient, last)), jnp.abs(dot(old.gradient, last))
        errors = select(self.is_check(now), (missed, model.length(self.aside)), slopes)
        # Once H is confirmed, a rise in the cost can only be noise.
        ceiling = jnp.where(now.is_confirmed, jnp.inf, old.value + model.allowance(old))
        is_level = new.is_finite & (new.value <= jnp.minimum(ceiling, watch.start_value))
        is_last = relative_size(step, new.x, eps * watch.extent) <= ROUNDINGS * eps
        is_last |= self._is_resolved(new, step) | (tol is not None and new.optimality <= tol)
        return Trial(PointAndStep(new, step), None, *errors, False, is_level, is_last)

    def _is_resolved(self, point: Point, step: Array) -> Array | np.bool:
        """Differences cannot supply the last digits, and each attempt would cost many calls."""
        if not self.problem.by_differences or self.tol is not None:
            return np.False_
        is_slight = -dot(point.gradient, step) / 2 <= WORTH_A_STEP * point.noise
        sizes = jnp.maximum(jnp.abs(point.x), NEARBY(self.model.eps) * self.watch.extent)
        return is_slight & jnp.all(jnp.abs(step) <= VISIBLE_STEP * sizes)


def quick_polish(
    problem: Problem, watch: MinimumWatch, point: Point, tol: Tol, descends: bool
) -> GradientPolish:
    """All that the certificate needs, in the form that compiles soonest.

    For a long cost, H comes from differences of the gradient. Those are the first round of the loop
    that then takes Newton's steps, so that the cost is compiled once for both.
    """
    x, program = point.x, problem.program

    def newton_with(gradient: Array, hessian: Array) -> NewtonOnGradient:
        model = dense_model(problem, point, watch.extent, gradient, hessian, may_shift=False)
        return NewtonOnGradient(problem, watch, point, tol, descends, model)

    if problem.by_differences:
        return newton_with(*problem.gradient_and_model(x)).run()
    if program.length <= LONGEST_EXACT and not program.primitives & {"scan", "while", "cholesky"}:
        return newton_with(*problem.gradient_and_hessian(x)).run()
    steps, n = diagonal_matrix(LOOSE(problem.eps) * working_size(x, watch.extent)), x.size
    stencil = jax.vmap(problem.project)(x[None] + jnp.concatenate([steps, -steps, 0 * steps[:1]]))
    widths = diagonal(stencil[:n] - stencil[n:-1])  # They are one-sided at a bound.

    def one_round(
        carry: tuple[Array, Array, GradientPolish],
    ) -> tuple[Array, Array, GradientPolish]:
        k, gradients, progress = carry
        rows = (gradients[:n] - gradients[n:-1]) / widths[:, None]
        newton = newton_with(gradients[-1], (rows + rows.T) / 2)
        progress = select(k == 1, newton.first(), progress)
        trial = newton.place(progress)

        def evaluate(i: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
            value, gradient = problem.value_and_gradient(jnp.where(k == 0, stencil[i], trial))
            return value, with_row(found[1], i, gradient)

        count = jnp.where(k == 0, len(stencil), progress.goes_on)
        value, found = lax.fori_loop(0, count, evaluate, (point.value, gradients))
        there = problem.point(trial, value, found[0], problem.noise(value))
        following = newton.after(progress, newton.measure(progress, there))
        progress = select((k > 0) & progress.goes_on, following, progress)
        return k + 1, jnp.where(k == 0, found, gradients), progress

    blank = Polished.at(PointAndStep(point, x), None, True, False)
    start = jnp.int32(0), jnp.zeros_like(stencil), blank
    return lax.while_loop(lambda carry: carry[2].goes_on, one_round, start)[2]


def _within_bounds(problem: Problem, model: LocalModel, x: Array, step: Array) -> Array:
    """Where a bound cuts Newton's step short, the other unknowns make up for that."""
    if not (problem.bounded and problem.is_small):
        return step
    cut = jnp.where(problem.project(x + step) == x + step, 0, problem.project(x + step) - x - step)
    response = model.solve(cut)
    corrected = step + finite_part(response * dot(cut, cut) / dot(cut, response))
    return jnp.where(cut == 0, corrected, step)
