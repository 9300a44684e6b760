"""Newton's method on R(x) = x − prox(x − t·∇f)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.method import Tol
from jaxopt_course.core.point import Point, largest_magnitude
from jaxopt_course.core.tolerances import NEARBY, NEGLIGIBLE, SETTLED, TIGHT
from jaxopt_course.linalg.magnitudes import working_size
from jaxopt_course.linalg.products import finite_part, norm, positive_or
from jaxopt_course.nonsmooth.composite import Composite
from jaxopt_course.nonsmooth.conditions import Linearized
from jaxopt_course.nonsmooth.verdict.watch import ProximalWatch, height_at, noise_at
from jaxopt_course.verdict.polish import Polished, Polisher, Trial

# After a Newton step this short the next is not worked out. Float32 has the same limit, since a
# step from conjugate gradients can miss a direction of low curvature.
FINAL_STEP = 1.5e-8
# A Newton step that raises the cost is tried again at this share of its length.
SHORTER = 1 / 4


class ProximalIterate(NamedTuple):
    point: Point
    length: Array  # Of Newton's step from it, relative to x.
    target: Array  # The u that the whole step leads to.
    is_final_step: Array  # Whether that step will leave next to nothing.
    softness: Array  # The step over the slope, which is the inverse of the curvature along it.


class Notes(NamedTuple):
    weakest: Array  # Any direction of negative curvature.
    softness: Array  # The largest, of the steps that led to a lower cost.


class NewtonOnResidual(Polisher[ProximalIterate, Notes]):
    """The error is the length of the step.

    Conjugate gradients cannot show that a factor is definite, so probes take the check's place.
    """

    most_evaluations = 16

    def __init__(self, problem: Composite, watch: ProximalWatch, point: Point, tol: Tol) -> None:
        self.problem, self.watch, self.point, self.tol = problem, watch, point, tol

    def first(self) -> Polished[ProximalIterate, Notes]:
        zero = jnp.zeros_like(self.point.value)
        point = self.point._replace(output=zero)  # The first trial evaluates it again.
        blank = ProximalIterate(point, zero + jnp.inf, point.x, jnp.bool(False), zero)
        return Polished.at(blank, Notes(jnp.zeros_like(point.x), self.watch.softness), True, False)

    def next_trial(self, now: Polished[ProximalIterate, Notes]) -> Trial[ProximalIterate, Notes]:
        problem, steps, best, old = self.problem, self.watch.steps, now.best, now.best.point
        # The step is made in u, and mapped, so that the point is feasible and keeps its zeros.
        is_first, u = now.evaluations == 0, old.x - steps * old.gradient
        share = SHORTER ** now.misses.astype(u.dtype)
        x = problem.prox(best.target + (1 - share) * (u - best.target), steps)
        x = jnp.where(is_first, old.x, x)
        new, weakest = self._examine(x, best.is_final_step & (now.misses == 0), now.notes)

        point, noise = new.point, noise_at(problem, old)
        rise = problem.rise(old, point, steps, self.watch.rounding)[0]
        is_better = point.is_finite & (is_first | (rise < -noise))
        is_level = point.is_finite & (rise <= SETTLED * noise)
        is_last = (new.length == 0) | (self.tol is not None and point.optimality <= self.tol)
        notes = Notes(weakest, jnp.maximum(now.notes.softness, is_better * best.softness))
        return Trial(new, notes, new.length, best.length, is_better, is_level, is_last & is_level)

    def _examine(self, x: Array, is_exact: Array, notes: Notes) -> tuple[ProximalIterate, Array]:
        problem, watch, steps, eps = self.problem, self.watch, self.watch.steps, self.problem.eps
        model = Linearized(problem, x, steps)
        point = problem.evaluate(x)._replace(optimality=largest_magnitude(model.residual / steps))
        scale = model.scale
        size = positive_or(
            norm(scale * x) + TIGHT(eps) * norm(scale * working_size(x, watch.extent)), 1
        )
        span = jnp.minimum(size, jnp.sqrt(2 * height_at(watch, point, model)))
        force = norm(jnp.where(model.is_held, 0, point.gradient) / scale)
        slope = norm(model.residual / steps / scale)
        is_exact |= slope <= NEGLIGIBLE * eps * (span + force)
        # On the floor of a narrow valley, a slope as small as that can still call for a long step.
        is_exact &= notes.softness * slope <= NEARBY(eps) * (size + force)
        found = model.iterate(jnp.where(is_exact, 0, -model.residual), min(NEARBY(eps), 1e-3))
        length = jnp.where(found.converged, norm(scale * found.x) / size, jnp.inf)
        change = finite_part(model.hessian(found.x))
        target = problem.project(x + found.x) - steps * (point.gradient + change)
        step = length * size
        iterate = ProximalIterate(
            point, length, target, step <= FINAL_STEP * span, finite_part(step / slope)
        )
        return iterate, jnp.where(found.indefinite, found.direction * model.unit, notes.weakest)
