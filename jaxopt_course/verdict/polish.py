"""Newton's method on a family's conditions F(z) = 0, from a point that a method has handed over.

Its steps supply the last digits, and go on until they stop shrinking the error. What is left is
the problem's own noise, however large. One trial is the check: it starts a little way off, and
Newton's step from there must lead back. That exposes a kink, an inflection and a wrong Jacobian.

A family says where to try and measures what it finds there. This file decides what follows.
"""

from abc import ABC, abstractmethod
from typing import ClassVar, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.core.method import Tol
from jaxopt_course.core.point import Point
from jaxopt_course.core.status import Reason, first_that_holds
from jaxopt_course.core.tolerances import STABLE
from jaxopt_course.core.trees import select

T = TypeVar("T")  # An iterate: a point, with what a family has worked out there.
N = TypeVar("N")  # A family's notes, which it keeps from every trial.

# Newton's method is given up after this many trials in a row that do not help.
PATIENCE = 4


class Trial(NamedTuple, Generic[T, N]):
    """What one evaluation shows, beside the best iterate so far."""

    iterate: T
    notes: N
    error: Array  # For the check, the distance by which Newton's step fails to lead back.
    former_error: Array  # The best iterate's. For the check, the distance from that iterate.
    is_better: Array | bool  # Whether it is clearly better, whatever its error.
    is_level: Array  # Whether it is no worse but for rounding, so that its error decides.
    is_last: Array  # Whether a further step would be pointless.


class Polished(NamedTuple, Generic[T, N]):
    """The state of Newton's method, while it runs and at its end."""

    best: T
    notes: N
    wants_step: Array
    wants_check: Array
    is_confirmed: Array  # Whether the check has passed.
    is_settled: Array  # Whether the steps ended at a level or last trial, and were not given up.
    has_moved: Array
    misses: Array  # Trials in a row that did not help.
    evaluations: Array

    @classmethod
    def at(
        cls, first: T, notes: N, wants_step: Array | bool, wants_check: Array | bool
    ) -> "Polished[T, N]":
        no, zero = jnp.bool(False), jnp.int32(0)
        wants = jnp.asarray(wants_step), jnp.asarray(wants_check)
        return cls(first, notes, *wants, no, no, no, zero, zero)

    @property
    def goes_on(self) -> Array:
        return self.wants_step | self.wants_check


class Polisher(ABC, Generic[T, N]):
    """Newton's method for one family. The check is made beside the best iterate.

    If one factor serves for all the steps, the check comes first. Otherwise it comes last.
    """

    keeps_factor: ClassVar[bool] = False
    contraction: ClassVar[float] = 0.5  # A step must shrink the error to this share.
    most_evaluations: ClassVar[int]

    @abstractmethod
    def first(self) -> Polished[T, N]:
        """The state before any trial."""

    @abstractmethod
    def next_trial(self, now: Polished[T, N]) -> Trial[T, N]:
        """Evaluate the end of Newton's step, or the place of the check."""

    def run(self) -> Polished[T, N]:
        return lax.while_loop(
            lambda now: now.goes_on, lambda now: self.after(now, self.next_trial(now)), self.first()
        )

    def is_check(self, now: Polished[T, N]) -> Array:
        """Whether the next trial is the check, and not a step."""
        return now.wants_check if self.keeps_factor else now.wants_check & ~now.wants_step

    def after(self, now: Polished[T, N], trial: Trial[T, N]) -> Polished[T, N]:
        is_check, evaluations = self.is_check(now), now.evaluations + 1
        leads_back = jnp.isfinite(trial.error) & (trial.error <= STABLE * trial.former_error)
        contracts = trial.error < self.contraction * trial.former_error
        helps = ~is_check & (trial.is_better | (trial.is_level & contracts))
        misses = jnp.where(helps, 0, now.misses + 1)

        is_settled = trial.is_last | (trial.is_level & ~helps)
        # A kept factor would repeat a step that missed. Unless confirmed, it gets only one step.
        gives_up = ~(helps & now.is_confirmed) if self.keeps_factor else misses >= PATIENCE
        is_over = is_settled | gives_up | (evaluations >= self.most_evaluations)
        return Polished(
            best=select(helps, trial.iterate, now.best),
            notes=trial.notes,
            wants_step=now.wants_step & (is_check | ~is_over),
            wants_check=now.wants_check & ~is_check,
            is_confirmed=jnp.where(is_check, leads_back, now.is_confirmed),
            is_settled=jnp.where(is_check, now.is_settled, is_settled),
            has_moved=now.has_moved | helps,
            misses=misses,
            evaluations=evaluations,
        )


def certified(is_solution: Array, point: Point, tol: Tol) -> Array:
    """A success if the point is a solution that also meets any `tol`, or else `UNDER_REVIEW`."""
    holds = is_solution & (tol is None or point.optimality <= tol)
    success = Reason.ROUNDING_FLOOR if tol is None else Reason.TOLERANCE_MET
    return first_that_holds((holds, success), otherwise=Reason.UNDER_REVIEW)
