"""The one test of whether a start is solved. It ignores what a method claims."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jaxopt_course.core.point import largest_magnitude
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.tolerances import ROUNDINGS
from jaxopt_course.tracing.flatten import PyTree

# With no `tol`, the gradient is to fall to this share of its median at the starts, by dtype.
SHARES = {"float32": 1e-5, "float64": 1e-8}
# A gradient that met `tol` may be rounded differently here, and is allowed this multiple.
LEEWAY = 2
# An end is at a kinked minimum if it has come all the way down but for this share, by dtype.
SHORTFALLS = {"float32": 1e-3, "float64": 1e-6}


class Heights(NamedTuple):
    """For each start, the cost and the gradient's largest component. A NaN is given as infinite."""

    costs: np.ndarray
    slopes: np.ndarray


class Score(NamedTuple):
    solved: float  # The share of the starts.
    fun: float  # The median cost at their ends.


@dataclass(eq=False)
class Referee:
    problem: Problem
    starts: PyTree
    given_tol: float | None
    # At a kink no gradient is small. This goes on from an end, to a cost and a verdict on it.
    finish: Callable[[PyTree], tuple[Array, Array]] | None = None

    @cached_property
    def at_starts(self) -> Heights:
        return self.measure(self.starts)

    @cached_property
    def tol(self) -> float:
        if self.given_tol is not None:
            return self.given_tol
        slopes = self.at_starts.slopes
        usual = slopes[(slopes > 0) & (slopes < np.inf)]
        return float(f"{SHARES[self._precision] * (np.median(usual) if usual.size else 1):.0e}")

    @property
    def _precision(self) -> str:
        return "float64" if self.problem.eps < 1e-9 else "float32"

    @property
    def rule(self) -> str:
        text = f"A start counts as solved if it ends with a gradient within {LEEWAY * self.tol:.3g}"
        return text + ", or at the cost of a certified minimum on a kink" * bool(self.finish) + "."

    def measure(self, ends: PyTree) -> Heights:
        costs, slopes = (np.asarray(v, float) for v in self._heights(jax.tree.leaves(ends)))
        return Heights(np.where(np.isfinite(costs), costs, np.inf), slopes)

    def score(self, ends: PyTree) -> Score:
        """A method that has climbed onto a plateau has solved nothing."""
        (costs, slopes), first = self.measure(ends), self.at_starts.costs
        is_solved = slopes <= LEEWAY * self.tol
        with np.errstate(invalid="ignore"):
            rounding = ROUNDINGS * self.problem.eps * np.abs(costs)
            if self.finish and not is_solved.all():
                least, is_minimum = map(np.asarray, self._finish_all(ends))
                allowed = SHORTFALLS[self._precision] * (first - least) + rounding
                is_solved |= is_minimum & (costs <= least + allowed)
            is_solved &= (costs <= first + rounding) & np.isfinite(costs)
        return Score(float(is_solved.mean()), float(np.median(costs)))

    @cached_property
    def _finish_all(self) -> Any:
        assert self.finish
        return jax.jit(jax.vmap(self.finish))

    @cached_property
    def _heights(self) -> Any:
        def at(leaves: list[Array]) -> tuple[Array, Array]:
            value, gradient = self.problem.value_and_gradient(self.problem.flatten(leaves))
            return value, largest_magnitude(gradient)

        return jax.jit(lambda leaves: lax.map(at, leaves))
