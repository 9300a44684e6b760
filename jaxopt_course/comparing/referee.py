"""The one test of whether a start is solved. It ignores what a method claims."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jaxopt_course.core.point import largest_magnitude
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.tolerances import LOOSE, ROUNDINGS
from jaxopt_course.tracing.flatten import PyTree

# With no `tol`, the gradient is to fall to this share of its median at the starts, by dtype.
SHARES = {"float32": 1e-5, "float64": 1e-8}
# A gradient that met `tol` may be rounded differently here, and is allowed this multiple.
LEEWAY = 2


class Heights(NamedTuple):
    """For each start, the cost and the gradient's largest component. A NaN is given as infinite."""

    costs: np.ndarray
    slopes: np.ndarray


@dataclass(eq=False)
class Referee:
    problem: Problem
    starts: PyTree
    given_tol: float | None
    lowest: np.ndarray = field(init=False)  # For each start, the least cost that has been seen.

    def __post_init__(self) -> None:
        self.lowest = np.array(np.inf)
        self.at_starts = self.measure(self.starts)

    @cached_property
    def tol(self) -> float:
        if self.given_tol is not None:
            return self.given_tol
        slopes = self.at_starts.slopes
        usual = slopes[(slopes > 0) & (slopes < np.inf)]
        share = SHARES["float64" if self.problem.eps < 1e-9 else "float32"]
        return float(f"{share * (np.median(usual) if usual.size else 1):.0e}")

    @property
    def rule(self) -> str:
        text = f"A start counts as solved if it ends with a gradient within {LEEWAY * self.tol:.3g}"
        kinked = " or, as the cost has kinks, as low as any method gets from that start"
        return text + kinked * bool(self.problem.kinks) + "."

    def measure(self, ends: PyTree) -> Heights:
        costs, slopes = (np.asarray(v, float) for v in self._heights(jax.tree.leaves(ends)))
        costs = np.where(np.isfinite(costs), costs, np.inf)
        self.lowest = np.minimum(self.lowest, costs)
        return Heights(costs, slopes)

    def is_solved(self, ends: Heights) -> np.ndarray:
        """A method that has climbed onto a plateau has solved nothing."""
        first = self.at_starts.costs
        with np.errstate(invalid="ignore"):
            is_solved = ends.slopes <= LEEWAY * self.tol
            if self.problem.kinks:
                slight = LOOSE(self.problem.eps) ** 2 * (first - self.lowest + abs(self.lowest))
                is_solved |= (ends.costs <= self.lowest + slight) & (self.lowest < first)
            is_lower = ends.costs <= first + ROUNDINGS * self.problem.eps * abs(first)
        return np.asarray(is_solved & is_lower & np.isfinite(ends.costs))

    @cached_property
    def _heights(self) -> Any:
        def at(leaves: list[Array]) -> tuple[Array, Array]:
            value, gradient = self.problem.value_and_gradient(self.problem.flatten(leaves))
            return value, largest_magnitude(gradient)

        return jax.jit(lambda leaves: lax.map(at, leaves))
