"""What every solve returns."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_course.core import goodness, printing
from jaxopt_course.core.columns import columns
from jaxopt_course.core.spread import Spread
from jaxopt_course.tracing.flatten import PyTree, is_known
from jaxopt_course.tracing.passive import Passive

_NO_SEQUENCE = (
    "A single `Result` cannot be unpacked or indexed. Read its fields, such as `result.x`. In "
    "place of `popt, pcov = curve_fit(...)`, write `fit = jc.curve_fit(...)` and then "
    "`popt, pcov = fit.x, fit.covariance`."
)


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
    _kinks: Array  # One bit for each of `KINK_NAMES`, and `BY_DIFFERENCES`.
    _spread: Spread | None = None
    _goodness: Array | None = None  # R², the number of data, and the constant in −2·log L.
    _precision: str = field(metadata={"static": True})
    _names: tuple[str, ...] = field(default=(), metadata={"static": True})
    _could_search: bool = field(default=False, metadata={"static": True})  # For its start.

    @property
    def message(self) -> str:
        """Why the solve stopped and what to try. For a batch, a count for each status."""
        if isinstance(self.status, jax.core.Tracer):
            return "The message is available outside jit and vmap. Use `status` inside them."
        return printing.message(self._bare)

    @property
    def r_squared(self) -> Array | None:
        """For `curve_fit`, the share of the data's variation that the model explains."""
        return goodness.r_squared(self)

    @property
    def aic(self) -> Array | None:
        """With errors, Akaike's criterion. Of two models for the same data, the lower is better."""
        return goodness.information_criterion(self, is_bayesian=False)

    @property
    def bic(self) -> Array | None:
        """For a fit with errors, Schwarz's criterion, which charges more for each parameter."""
        return goodness.information_criterion(self, is_bayesian=True)

    def to_dict(self) -> dict[str, Any]:
        """Each unknown and its error by name, and the scalar fields, with the status as a word.

        The values are numbers. For a batch they are columns, which `pandas.DataFrame` takes.
        """
        if not is_known(self):
            raise TypeError("`to_dict` needs values. Return the result from jit or vmap first.")
        return columns(self._bare)

    def __getitem__(self, index: Any) -> "Result":
        """Some of the solves in a batch, picked as NumPy would pick them from `status`."""
        shape = self._batch_shape()
        if isinstance(index, str):
            raise TypeError(f"A `Result` is no dict. Write result.{index}, or use `to_dict()`.")
        count = math.prod(shape)
        rows = (np if is_known(index) else jnp).arange(count).reshape(shape)[index]
        return jax.tree.map(lambda a: a.reshape(count, *a.shape[len(shape) :])[rows], self)

    def __iter__(self) -> Iterator["Result"]:
        return map(self.__getitem__, range(self._batch_shape()[0]))

    def _batch_shape(self) -> tuple[int, ...]:
        if not np.ndim(self.status):
            raise TypeError(_NO_SEQUENCE)
        return self.status.shape

    @property
    def _bare(self) -> "Result":
        """The same, with only the unknowns in `x`."""
        return self

    def __repr__(self) -> str:
        rows = printing.table(self._bare)
        if rows is None:
            return f"Result(x={self.x}, fun={self.fun}, status={self.status})"
        return printing.as_text(rows)

    def _repr_html_(self) -> str | None:
        rows = printing.table(self._bare)
        return None if rows is None else printing.as_html(rows)


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ResultWithPassive(Result):
    """Its `x` holds more than unknowns. Only its arrays are leaves, so `jit` can return it."""

    _passive: Passive  # Without its state, which is in `x`.

    @property
    def _bare(self) -> Result:
        return Result(**_fields_of(self) | {"x": self._passive.unknowns_of(self.x)})

    def tree_flatten(self) -> tuple[tuple[Result, Passive], None]:
        return (self._bare, self._passive.as_in(self.x)), None

    @classmethod
    def tree_unflatten(cls, _: None, parts: tuple[Result, Passive]) -> Result:
        return with_passive(*parts)

    def __reduce__(self) -> tuple[Any, ...]:
        """Only the fields are stored. The passive entries are found in `x` again."""
        return _restored, (_fields_of(self),)


def _restored(stored: dict[str, Any]) -> Result:
    """Pickles refer to this function by its name."""
    passive = Passive.of(stored["x"])
    bare = stored | {"x": passive.unknowns_of(stored["x"])} if passive else stored
    return with_passive(Result(**bare), passive)


def with_passive(result: Result, passive: Passive | None) -> Result:
    """The result with the rest of the start put back around its unknowns."""
    if passive is None:
        return result
    whole = _fields_of(result) | {"x": passive.around(result.x)}
    return ResultWithPassive(**whole, _passive=replace(passive, state=[]))


def _fields_of(result: Result) -> dict[str, Any]:
    return {f.name: getattr(result, f.name) for f in fields(Result)}
