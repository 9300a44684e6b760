"""From an earlier solution, the polish alone nearly always reaches the new one.

It is then sequential quadratic programming that updates the active rows once in each step. An
interior-point method would first have to leave those rows, and find its way back.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_course.constrained.local import balanced_sizes
from jaxopt_course.constrained.verdict.polish import Candidate, KKTPolish, NewtonOnKKT
from jaxopt_course.constrained.verdict.watch import KKTWatch
from jaxopt_course.core.method import Progress, Resumption, Tol, Verdict
from jaxopt_course.core.point import Point, largest_magnitude
from jaxopt_course.core.status import Reason, first_that_holds
from jaxopt_course.core.tolerances import COARSE, SETTLED, VANISHED
from jaxopt_course.linalg.entries import only_rows
from jaxopt_course.linalg.magnitudes import working_size
from jaxopt_course.linalg.products import Matrix, positive_or
from jaxopt_course.verdict.polish import certified


class NewtonFromEarlier(NewtonOnKKT):
    """The active rows are known. The new solution may be of any size beside the old one."""

    longest, last_error, most_evaluations = jnp.inf, SETTLED, 30

    def size_at(self, point: Point, hessian: Matrix) -> Array:
        """No path has shown whether a tiny unknown is near zero or has small units. If it is near
        zero, it has too small a share in the derivatives, and those give it a size."""
        problem, extent = self.problem, jnp.maximum(jnp.abs(point.x), self.size)
        guess = jnp.maximum(extent, positive_or(VANISHED(problem.eps) * jnp.max(extent), 1))
        given = only_rows(point.jacobian, jnp.arange(point.dual.size) < problem.given)
        balanced = balanced_sizes(hessian, given, guess)
        least = jnp.where(balanced > guess, COARSE(problem.eps) * balanced, 0)
        return working_size(point.x, jnp.maximum(extent, least))

    def distance(self, move: Array, new: Candidate) -> Array:
        return largest_magnitude(move / new.local.scaling.x)

    def is_guess(self, now: KKTPolish) -> Array:
        return jnp.bool(False)


class Counted(NamedTuple):
    polished: KKTPolish
    steps: Array


@dataclass(frozen=True)
class KKTResumption(Resumption[Counted, KKTWatch]):
    """As in a cold solve, the steps that follow the watch's `target` only amend the last one."""

    newton: NewtonFromEarlier
    watch: KKTWatch
    tol: Tol
    max_steps: Array

    def first(self) -> Counted:
        return Counted(self.newton.first(), jnp.int32(0))

    def after(self, state: Counted) -> Counted:
        now = state.polished
        following = self.newton.after(now, self.newton.next_trial(now))
        return Counted(following, state.steps + self._is_step(now).astype(jnp.int32))

    def progress(self, state: Counted) -> Progress:
        now = state.polished
        is_spent = self._is_step(now) & (state.steps >= self.max_steps)
        is_given_up = ~now.wants_step & ~now.best.is_solution  # That needs no check.
        return Progress(now.best.point, state.steps, now.goes_on & ~is_spent & ~is_given_up)

    def verdict(self, state: Counted) -> Verdict[KKTWatch]:
        now = state.polished
        reason = certified(now.is_confirmed & now.best.is_solution, now.best.point, self.tol)
        reason = first_that_holds((reason < 0, Reason.RUNNING), otherwise=reason)
        watch = self.watch._replace(extent=jnp.fmax(self.watch.extent, now.best.local.scaling.x))
        return Verdict(now.best.point, reason, now.evaluations, watch)

    def _is_step(self, now: KKTPolish) -> Array:
        return now.wants_step & (now.evaluations > 0) & (now.best.error > self.watch.target)
