"""What every solve returns."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
from jax import Array

from jaxopt_course.core import printing
from jaxopt_course.core.spread import Spread
from jaxopt_course.tracing.flatten import PyTree


class History(NamedTuple):
    """One row for the start and one for each accepted step. Rows past `nit` are NaN.

    `step_size` is the Euclidean length of the step that led to the row, and zero in row 0.
    """

    x: PyTree
    fun: Array
    optimality: Array
    step_size: Array


class Multipliers(NamedTuple):
    """∇f = Σ eq·∇h + Σ ineq·∇g + lower − upper, for h(x) = 0 and g(x) ≥ 0.

    Only `eq` can be negative. Each has the structure of its constraints, or is None.
    """

    eq: PyTree
    ineq: PyTree
    lower: PyTree
    upper: PyTree


class Minima(NamedTuple):
    """Distinct minima from the lowest up, with how many starts reached each.

    Under `jit` the number of rows is fixed, and the spare ones have a count of zero.
    """

    x: PyTree
    fun: Array
    count: Array  # type: ignore[assignment]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Result:
    """The outcome of a solve. It is a pytree, so it passes through `jit` and `vmap`.

    Attributes:
        x: The best point found, with the structure of the start.
        fun: The value minimised, at `x`. For least squares, half the sum of squares.
        success: Whether `x` is a solution.
        status: A `Status` code.
        nit: The number of accepted steps.
        nfev: The number of points at which the cost was evaluated.
        optimality: The first-order measure at `x`: the largest component of the gradient.
        aux: With `has_aux=True`, the function's second output at `x`.
        history: With `history=True`, the path.
        residuals: For least squares and equations, the residuals at `x`.
        covariance: With errors, the covariance of the unknowns, in flattened order.
        stderr: With errors, their standard errors, with the structure of `x`.
        reduced_chi_square: For a fit with errors, twice `fun` over the degrees of freedom.
        alternative: For `curve_fit` with no start, the parameters of a clearly different curve
            that fits about as well. They are NaN if the search met none.
        multipliers: With constraints, their Lagrange multipliers.
        violation: With constraints, the largest amount by which `x` breaks one.
        lower_bound: For branch and bound, a cost that no feasible point is below.
        runs: For `multistart`, the batch of all the results.
        minima: For `multistart`, the distinct minima.
    """

    x: PyTree
    fun: Array
    success: Array
    status: Array
    nit: Array
    nfev: Array
    optimality: Array
    aux: PyTree = None
    history: History | None = None
    residuals: PyTree = None
    covariance: Array | None = None
    stderr: PyTree = None
    reduced_chi_square: Array | None = None
    alternative: PyTree = None
    multipliers: Multipliers | None = None
    violation: Array | None = None
    lower_bound: Array | None = None
    runs: "Result | None" = None
    minima: Minima | None = None
    _reason: Array
    _tol: Array
    # These are always arrays, so that results of different methods and costs have one structure.
    _culprits: Array  # Whether the message is to name each real unknown.
    _kinks: Array  # One bit for each of `KINK_NAMES`.
    _spread: Spread | None = None
    _precision: str = field(metadata={"static": True})
    _names: tuple[str, ...] = field(default=(), metadata={"static": True})
    _could_search: bool = field(default=False, metadata={"static": True})  # For its start.

    @property
    def message(self) -> str:
        """Why the solve stopped and what to try. For a batch, a count for each status."""
        if isinstance(self.status, jax.core.Tracer):
            return "The message is available outside jit and vmap. Use `status` inside them."
        return printing.message(self)

    def __repr__(self) -> str:
        rows = printing.table(self)
        if rows is None:
            return f"Result(x={self.x}, fun={self.fun}, status={self.status})"
        return printing.as_text(rows)

    def _repr_html_(self) -> str | None:
        rows = printing.table(self)
        return None if rows is None else printing.as_html(rows)
