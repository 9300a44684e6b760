"""From near a solution to the solution itself, and the test of whether it is one.

An interior point never quite reaches its active constraints. So these are guessed, and Newton's
method is run with them as equalities. One that gets a negative multiplier is released, and one
that gets violated joins them. That ends on the constraints to rounding, with multipliers of
exactly zero for the rest, so the KKT conditions can be checked with no tolerance to tune.

The check starts a little way off along the constraints. Its step ignores the inequalities with next
to no multiplier, so the curvature must be positive across them too.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_course.constrained.kkt import blank_active_parts
from jaxopt_course.constrained.local import Local
from jaxopt_course.constrained.problem import Constrained
from jaxopt_course.constrained.scaling import Scaling
from jaxopt_course.constrained.verdict.steep import SteepBounds
from jaxopt_course.core.point import Point, largest_magnitude
from jaxopt_course.core.rarely import rarely
from jaxopt_course.core.tolerances import (
    HALF_DIGITS,
    LOOSE,
    NEARBY,
    NEGLIGIBLE,
    SETTLED,
    TIGHT,
)
from jaxopt_course.core.trees import select
from jaxopt_course.linalg.entries import largest_along, magnitudes, scaled
from jaxopt_course.linalg.factors.null_space import KKTFactor
from jaxopt_course.linalg.generic import generic_vector
from jaxopt_course.linalg.products import Matrix, combine, dot, finite_part
from jaxopt_course.verdict.height import extent_that_counts
from jaxopt_course.verdict.polish import Polished, Polisher, Trial

# A step longer than this share of the size of x shows that the guess was wrong.
LONGEST = 0.2


class Candidate(NamedTuple):
    """A point, with the rows that are taken to be active there."""

    point: Point
    error: Array
    is_solution: Array  # To rounding.
    factor: KKTFactor
    has_loose_rows: Array  # Whether an inequality is active with next to no multiplier.
    local: Local
    is_active: Array

    @classmethod
    def blank(cls, problem: Constrained, point: Point) -> "Candidate":
        x, y, zero, no = point.x, point.dual, jnp.zeros_like(point.value), jnp.bool(False)
        hessian, jacobian, factor = blank_active_parts(problem, x)
        local = Local(Scaling(x, zero, y), x, hessian, y, jacobian, y)
        return cls(point, zero + jnp.inf, no, factor, no, local, y > 0)


class Ahead(NamedTuple):
    """Where the last step leads. The error may rise while the active rows change, so the next
    trial is there even if that step did not help."""

    x: Array
    dual: Array
    steep: SteepBounds


KKTPolish = Polished[Candidate, Ahead]


class NewtonOnKKT(Polisher[Candidate, Ahead]):
    """The error is the largest of the Lagrangian's slope, the gaps and the step."""

    # It falls only linearly toward a degenerate solution.
    contraction, most_evaluations = 0.9, 81
    longest, last_error = LONGEST, 1.0  # The second is in roundings.

    def __init__(self, problem: Constrained, point: Point, size: Array) -> None:
        self.problem, self.point, self.size = problem, point, size

    def first(self) -> KKTPolish:
        point, none = self.point, SteepBounds(jnp.full_like(self.size, jnp.nan))
        blank = Candidate.blank(self.problem, point)
        return Polished.at(blank, Ahead(point.x, point.dual, none), True, True)

    def size_at(self, point: Point, hessian: Matrix) -> Array:
        return self.size

    def distance(self, move: Array, new: Candidate) -> Array:
        return largest_magnitude(move / self.size)

    def is_guess(self, now: KKTPolish) -> Array:
        """Whether the multipliers are still the method's, which leave the active rows in doubt."""
        return now.best.error == jnp.inf

    def next_trial(self, now: KKTPolish) -> Trial[Candidate, Ahead]:
        problem, best, steep, is_check = self.problem, now.best, now.notes.steep, self.is_check(now)
        # A sparse solve is a call to the host, which only the check is worth.
        weak = (
            rarely(is_check, best.factor.weak, 0 * self.size)
            if problem.system
            else best.factor.weak()
        )
        along = NEARBY(problem.eps) * best.local.scaling.x * weak
        aside = problem.project(best.point.x + along), best.point.dual
        x, dual = select(is_check, aside, now.notes[:2])
        is_guess = self.is_guess(now)
        if not SteepBounds.are_possible(problem):
            at = problem.evaluate(x)._replace(dual=dual)
            new, x, dual = _newton(problem, at, self.size_at, is_guess, is_check)
            return self._measure(now, new, Ahead(x, dual, steep))

        inner = steep.dropped_from(problem)
        at = inner.evaluate(x)._replace(dual=dual)

        def size_at(point: Point, hessian: Matrix) -> Array:
            return steep.sizes(point.x, self.size_at(point, hessian))

        new, x, dual = _newton(inner, at, size_at, is_guess, is_check)
        trial = self._measure(now, new, Ahead(problem.project(steep.bent(at.x, x)), dual, steep))
        # At a new steep bound it begins again, from a blank iterate that is passed off as better.
        met, first = steep.with_those_at(problem, at), self.first()
        again = trial._replace(
            iterate=first.best,
            notes=first.notes._replace(steep=met),
            is_better=jnp.bool(True),
            is_level=jnp.bool(False),
            is_last=jnp.bool(False),
        )
        return select((met.number > steep.number) & ~is_check, again, trial)

    def _measure(self, now: KKTPolish, new: Candidate, ahead: Ahead) -> Trial[Candidate, Ahead]:
        best, eps = now.best, self.problem.eps

        def distance(a: Array, b: Array) -> Array:
            return self.distance(a - b, new)

        is_definite = (new.factor.shift == 0) & (best.factor.shift == 0)
        missed = jnp.where(is_definite, distance(ahead.x, best.point.x) - HALF_DIGITS(eps), jnp.inf)
        away = distance(new.point.x, best.point.x)
        errors = select(self.is_check(now), (missed, away), (new.error, best.error))
        is_nearer = new.is_solution | (new.error < self.contraction * best.error)
        is_lost = ~(distance(ahead.x, new.point.x) <= self.longest)
        return Trial(
            new,
            ahead,
            *errors,
            is_better=is_nearer & ~best.is_solution,
            is_level=new.is_solution & best.is_solution,
            is_last=(new.is_solution & (new.error <= self.last_error * eps)) | is_lost,
        )


def _newton(
    problem: Constrained,
    point: Point,
    size_at: Callable[[Point, Matrix], Array],
    is_guess: Array,
    is_check: Array,
) -> tuple[Candidate, Array, Array]:
    """The verdict on a point, and the next point with its multipliers.

    The active rows are a guess at the first point, whose multipliers are the method's.
    """
    point = point._replace(dual=jnp.where(jnp.any(point.gradient != 0), point.dual, 0))
    eps, hessian = problem.eps, problem.curvature(point)
    size = size_at(point, hessian)
    local = Local.at(problem, point, hessian, size)
    values, y = local.values, local.multipliers
    # On the central path an active row's multiplier is larger than its value, and no other's is.
    parts = jnp.where(local.terms > eps, jnp.minimum(local.terms, 1), 1)
    force = y * largest_along(scaled(local.jacobian, None, 1 / parts), 1)
    presses = jnp.where(
        is_guess, jnp.maximum(y, force) > values, (y > 0) | (values < -NEGLIGIBLE * eps)
    )
    is_active = problem.is_equality | (problem.is_inequality & presses)
    y = jnp.where(is_active, y, 0)
    is_loose = problem.is_inequality & (y < NEARBY(eps))
    is_active &= ~(is_check & is_loose)
    gaps = jnp.where(is_active, values, 0)

    slope = local.gradient - combine(y, local.jacobian)
    pulls = combine(jnp.abs(y), magnitudes(local.jacobian))
    pull = largest_magnitude(pulls)
    terms = jnp.maximum(pull, 1)
    factor = local.factor(problem, is_active)
    step, change = factor.step(slope, gaps)

    # Either the slope is rounding, or Newton's step is, or the decrease that it promises is.
    is_flat = largest_magnitude(slope) <= SETTLED * eps * jnp.minimum(terms, 1 / NEARBY(eps))
    is_small = largest_magnitude(step) <= HALF_DIGITS(eps)
    is_small |= jnp.abs(dot(slope, step)) <= local.scaling.cost * point.noise
    is_small &= jnp.all(jnp.abs(slope) <= HALF_DIGITS(eps) * (local.terms + pulls) + SETTLED * eps)
    is_stationary = (is_flat | is_small) & _is_level_within_reach(point, local, slope, pulls, eps)
    is_stationary &= _cost_explains(problem, point, local.scaling, slope, pull)
    is_feasible = largest_magnitude(gaps) <= TIGHT(eps)
    is_feasible &= largest_magnitude(problem.violations(values)) <= TIGHT(eps)
    is_feasible &= problem.is_feasible_as_stated(point)
    here = problem.with_multipliers(point, local.scaling.unscale(y)).bare
    error = jnp.maximum(largest_magnitude(slope) / terms, largest_magnitude(gaps))
    error = jnp.maximum(error, jnp.where(factor.shift == 0, largest_magnitude(step), 0))
    is_loose &= values < NEARBY(eps)
    is_solution = is_stationary & is_feasible & point.is_finite
    local = local._replace(multipliers=y)
    verdict = Candidate(here, error, is_solution, factor, jnp.any(is_loose), local, is_active)

    is_released = problem.is_inequality & is_active & (y + change < 0)
    following = jnp.where(problem.is_inequality, jnp.maximum(y + change, 0), y + change)
    x = problem.project(point.x + size * step)
    if problem.bounded:
        # A bound that cuts the step short is never seen to be violated, so it joins here.
        beyond = values[problem.given :] + jnp.append(step, -step) < -NEGLIGIBLE * eps
        joins = jnp.pad(beyond, (problem.given, 0)) & problem.is_inequality & ~is_active
        following = jnp.where(joins, eps, following)
        is_pressed = following[problem.given :].reshape(2, -1) > 0
        x = jnp.where(
            is_pressed[0], problem.box.lower, jnp.where(is_pressed[1], problem.box.upper, x)
        )
    # A row that was guessed wrongly is released before x moves, as the cost may be steep on it.
    stays = is_guess & jnp.any(is_released)
    x, y = select(stays, (point.x, jnp.where(is_released, 0, y)), (x, following))
    return verdict, x, local.scaling.unscale(y)


def _is_level_within_reach(
    point: Point, local: Local, slope: Array, pulls: Array, eps: float
) -> Array:
    """The slope is small beside the cost's terms. A force that holds an unknown at zero is none."""
    reach = extent_that_counts(point, local.scaling.x, eps) / local.scaling.x
    forces = jnp.abs(local.gradient) + pulls
    terms = jnp.where(reach > NEARBY(eps), forces, 0) + dot(magnitudes(local.hessian), reach)
    unexplained = jnp.maximum(jnp.abs(slope) - SETTLED * eps * forces, 0)
    return dot(unexplained, reach) <= HALF_DIGITS(eps) * dot(terms, reach)


def _cost_explains(
    problem: Constrained, point: Point, scaling: Scaling, slope: Array, pull: Array
) -> Array:
    """The cost's own gradient changes by as much as the slope, within half the digits of x.

    Two things can make any slope look like rounding. One is huge multipliers that cancel, where
    none exist. The other is a huge curvature that holds over no distance, as in x·log x near zero.
    """
    eps, here = problem.eps, scaling.gradient(point)
    move = HALF_DIGITS(eps) * jnp.where(slope > 0, -1, 1) * jnp.abs(generic_vector(slope))
    beside = problem.gradient(problem.project(point.x + scaling.x * move))
    change = jnp.abs(finite_part(scaling.cost * scaling.x * beside - here))
    own = largest_magnitude(here) + largest_magnitude(change) / HALF_DIGITS(eps)
    allowed = (
        change + LOOSE(eps) * largest_magnitude(change) + HALF_DIGITS(eps) * largest_magnitude(here)
    )
    return (TIGHT(eps) ** 0.5 * pull <= own) & jnp.all(jnp.abs(slope) <= allowed)
