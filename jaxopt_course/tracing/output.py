"""What a user's functions return at a point, in the form that a solve reads."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
from jax import Array

from jaxopt_course.tracing.flatten import PyTree


class Weighting(NamedTuple):
    """What a robust loss or a likelihood makes of each real residual."""

    weights: Array
    curvatures: Array  # The mean second derivative of the cost, per residual in a block.


class Rows(NamedTuple):
    """The values of the constraints."""

    vector: Array  # The equalities, and then the inequalities.
    eq: PyTree
    ineq: PyTree


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Output:
    vector: Array  # A scalar cost, or else the function's real numbers as one vector.
    cost: Array | None = None  # For a vector whose cost is not half the sum of its squares.
    weighting: Weighting | None = None
    count: Array | None = None  # How many residuals stand for data, if not all of them do.
    constraints: Rows | None = None
    residuals: PyTree = None  # As the result is to show them.
    aux: PyTree = None

    @property
    def differentiated(self) -> list[Array]:
        """The parts whose derivatives guide a method."""
        return [self.vector, self.constraints.vector] if self.constraints else [self.vector]
