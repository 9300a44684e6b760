"""BFGS for a cost with kinks, after Lewis and Overton.

No step lands exactly on a kink, so there is always a gradient. The update learns a huge curvature
across each kink, and the steps then run along them. Convergence is linear. The line search must
accept a step that crosses a kink, as the weak Wolfe conditions do. The estimate B soon has a
condition number beyond the dtype's reach, so it is kept as a factor C, with B = CᵀC.

A bound is one more kink. The method runs on f(P(y)) + w·|y − P(y)|, where P projects on the box.
That has the same minima for any w > 0, and f is evaluated only inside.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.method import SelfStarting, Start, State
from jaxopt_course.core.point import Point, largest_magnitude
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.trees import select
from jaxopt_course.linalg.products import combine, diagonal, diagonal_matrix, dot, norm, positive_or
from jaxopt_course.line_search.descent import DescentMethod, Heading, LastStep, Ray, downhill
from jaxopt_course.line_search.search import LineSearch
from jaxopt_course.line_search.weak_wolfe import WeakWolfe


class Root(NamedTuple):
    factor: Array  # C.
    is_guess: Array  # Whether it is still the first guess, which is diagonal.


class Extension(NamedTuple):
    inner: State[tuple[Ray, Root]]  # That of BFGS in y.
    weight: Array  # w.


@dataclass(frozen=True, kw_only=True)
class KinkedBFGS(DescentMethod[Problem, Root]):
    """d = −CᵀC∇f, with C₊ = C + (a/√(aᵀa·sᵀy) − Cy/sᵀy)·sᵀ and a = −C∇f."""

    line_search: LineSearch = WeakWolfe()  # noqa: RUF009 (it is immutable)

    def first_state(self, problem: Problem, start: Start) -> State[tuple[Ray, Root]]:
        """A restart is in the units that the review has found for the unknowns."""
        state = super().first_state(problem, start)
        units = jnp.ones_like(start.point.x) if start.watch is None else start.watch.units
        return state._replace(
            memory=(state.memory[0], Root(diagonal_matrix(units), jnp.bool(True)))
        )

    def remember(self, memory: Root, old: Point, new: Point, accepted: Array) -> Root:
        (root, is_guess), s, y = memory, new.x - old.x, new.gradient - old.gradient
        a, cy, length = -dot(root, old.gradient), dot(root, y), jnp.sqrt(dot(s, y))
        # As in plain BFGS, the first guess is scaled, and so is an estimate that is too small.
        scale = jnp.maximum(length / norm(cy), jnp.where(is_guess, 0, 1))
        updated = scale * root + jnp.outer(a / norm(a) - scale * cy / length, s / length)
        units, slopes = diagonal(root), diagonal(root) * new.gradient
        first = downhill(
            Point(new.x / units, new.value, slopes, largest_magnitude(slopes), new.noise)
        )
        kept = Root(jnp.where(old.is_blank, jnp.sqrt(first.size), 1) * root, is_guess)
        return select(accepted & (length > 0), Root(updated, jnp.bool(False)), kept)

    def heading(self, problem: Problem, point: Point, last: LastStep, memory: Root) -> Heading:
        return Heading(-combine(dot(memory.factor, point.gradient), memory.factor))


PLAIN = KinkedBFGS()


@dataclass(frozen=True)
class WithinBounds(SelfStarting[Problem, Extension]):
    takes_bounds: ClassVar[bool] = True

    def first_state(self, problem: Problem, start: Start) -> State[Extension]:
        blank = start.point
        memory = Extension(PLAIN.first_state(problem, start), jnp.ones_like(blank.value))
        return State(blank, blank.x, False, memory)

    def step(self, problem: Problem, state: State[Extension], trial: Point) -> State[Extension]:
        inner, weight = state.memory
        weight = jnp.where(state.point.is_blank, positive_or(trial.optimality, 1), weight)
        outside = jnp.where(state.point.is_blank, 0, inner.trial - trial.x)
        extended = trial._replace(
            x=trial.x + outside,
            value=trial.value + weight * dot(outside, jnp.sign(outside)),
            gradient=jnp.where(outside == 0, trial.gradient, weight * jnp.sign(outside)),
        )
        inner = PLAIN.step(problem.within(None), inner, extended)
        point = select(jnp.asarray(inner.accepted), trial, state.point)
        return State(point, inner.trial, inner.accepted, Extension(inner, weight))
