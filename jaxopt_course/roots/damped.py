"""The frame for Newton's method and its relatives: take the step, or as much of it as helps.

Progress is measured by ‖w·F‖, with weights w that are fixed at the start so that the units of
the equations do not matter.
"""

from abc import abstractmethod
from typing import Generic, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.method import M, SelfStarting, Start, State
from jaxopt_course.core.point import ABSENT, Point, largest_magnitude
from jaxopt_course.core.trees import select
from jaxopt_course.linalg.generic import generic_vector
from jaxopt_course.linalg.magnitudes import typical_magnitudes
from jaxopt_course.linalg.products import norm
from jaxopt_course.roots.equations import Equations, RootMethod

# Lengths are in multiples of the size of x. A step longer than this must halve the residual.
LONG = 10
# After a rejection, the next step is between these shares of the last.
SHORTEST, LONGEST = 0.1, 0.5
# The length of a blind step, for where the method sees no slope.
BLIND = 0.1


class Model(NamedTuple, Generic[M]):
    """What a method believes about F near the current point."""

    step: Array  # To the root.
    is_new: Array  # Whether it owes nothing to a model that has just failed.
    weights: Array  # They give the equations a like response to changes in x.
    memory: M


class _Search(NamedTuple, Generic[M]):
    model: Model[M]
    weights: Array  # The first model's.
    typical: Array  # The magnitudes of x at the start.
    sign: Array  # Blind steps go one way and then the other.


class DampedMethod(RootMethod[_Search[M]], SelfStarting[Equations, _Search[M]]):
    @abstractmethod
    def next_model(
        self, problem: Equations, model: Model[M], old: Point, trial: Point, accepted: Array
    ) -> Model[M]:
        """The model at `trial` if that was accepted, or else at `old`, which is blank at first."""

    def first_memory(self, x: Array) -> M:
        return ABSENT

    def first_state(self, problem: Equations, start: Start) -> State[_Search[M]]:
        blank = start.point
        x, ones = blank.x, jnp.ones_like(blank.x)
        model = Model(jnp.zeros_like(x), jnp.bool(False), ones, self.first_memory(x))
        return State(blank, x, False, _Search(model, ones, typical_magnitudes(x), -ones[0]))

    def step(self, problem: Equations, state: State[_Search[M]], trial: Point) -> State[_Search[M]]:
        old, search = state.point, state.memory
        length = _length(search, trial.x - old.x, old.x)
        accepted = trial.is_finite
        if self.descends:
            remaining = norm(search.weights * trial.output) / norm(search.weights * old.output)
            accepted &= remaining < jnp.where(length > 1.01 * LONG, 0.5, 1)
        accepted |= old.is_blank

        model = self.next_model(problem, search.model, old, trial, accepted)
        weights = jnp.where(old.is_blank, model.weights, search.weights)
        search = search._replace(model=model, weights=weights, sign=-search.sign)
        point = select(accepted, trial, old)
        failed = jnp.where(accepted | model.is_new, jnp.inf, length)
        return State(point, point.x + self._step(search, point.x, failed), accepted, search)

    def _step(self, search: _Search[M], x: Array, failed: Array | float) -> Array:
        """The model's step, cut down if one of length `failed` has just been rejected."""
        step = or_blind(search.model.step, search.sign * jnp.maximum(search.typical, jnp.abs(x)))
        length = _length(search, step, x)
        shortened = jnp.minimum(jnp.clip(length, SHORTEST * failed, LONGEST * failed), LONG)
        return jnp.where(jnp.isinf(failed), step, step / length * shortened)


def or_blind(step: Array, size: Array) -> Array:
    """The step or, if it is zero or not finite, one in a direction with no pattern."""
    blind = BLIND * generic_vector(step) * size
    return jnp.where(jnp.all(jnp.isfinite(step)) & jnp.any(step != 0), step, blind)


def _length(search: _Search[M], step: Array, x: Array) -> Array:
    return largest_magnitude(step / jnp.maximum(search.typical, jnp.abs(x)))
