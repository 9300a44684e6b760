"""What every solve returns."""

from dataclasses import dataclass, field
from html import escape
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxopt_course.core.messages import explain
from jaxopt_course.core.status import Reason, Status
from jaxopt_course.engine.tracing.flatten import PyTree, real_parts
from jaxopt_course.engine.tracing.hazards import KINK_NAMES

MOST_NAMED = 4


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
        covariance: For `curve_fit`, the covariance of the parameters, in flattened order.
        stderr: For `curve_fit`, their standard errors, with the structure of `x`.
        reduced_chi_square: For `curve_fit`, twice `fun` over the degrees of freedom.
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
    _precision: str = field(metadata={"static": True})
    _names: tuple[str, ...] = field(default=(), metadata={"static": True})

    @property
    def message(self) -> str:
        """Why the solve stopped and what to try. For a batch, a count for each status."""
        if isinstance(self.status, jax.core.Tracer):
            return "The message is available outside jit and vmap. Use `status` inside them."
        if np.ndim(self.status):
            codes, counts = np.unique(np.asarray(self.status), return_counts=True)
            tally = (f"{n} {Status(code).name}" for code, n in zip(codes, counts, strict=True))
            return ", ".join([f"{np.size(self.status)} solves", *tally])
        text = explain(
            Reason(int(self._reason)),
            self._precision,
            self._named(self._culprits),
            "`, `".join(n for i, n in enumerate(KINK_NAMES) if int(self._kinks) >> i & 1),
            fun=float(self.fun),
            optimality=float(self.optimality),
            tol=float(self._tol),
            nit=int(self.nit),
            **({} if self.violation is None else {"violation": float(self.violation)}),
        )
        lost = [name for name, _, error in self._parameters() if error == np.inf]
        return text + f" The data do not determine {', '.join(lost)}." * bool(lost)

    def _named(self, chosen: Array) -> str:
        """The first few of the chosen unknowns, for a message."""
        places = np.flatnonzero(chosen).tolist()
        names = [self._names[i] if self._names else _label(self.x, i) for i in places[:MOST_NAMED]]
        return (
            " or ".join(dict.fromkeys(names)) + " (among others)" * (len(places) > MOST_NAMED)
            or "x"
        )

    def _parameters(self) -> list[tuple[str, float, float]]:
        if not self._names:
            return []
        parts = (real_parts(jax.tree.leaves(tree)) for tree in (self.x, self.stderr))
        return list(zip(self._names, *(np.concatenate(p).tolist() for p in parts), strict=True))

    def __repr__(self) -> str:
        rows = self._table()
        if rows is None:
            return f"Result(x={self.x}, fun={self.fun}, status={self.status})"
        indent = "\n" + " " * 12
        return "\n".join(f"{name:<12}" + text.replace("\n", indent) for name, text in rows.items())

    def _repr_html_(self) -> str | None:
        """The table in a notebook. The names of the parameters are the user's, so are escaped."""
        rows = self._table()
        if rows is None:
            return None
        style = 'style="text-align: left; vertical-align: top; white-space: pre-wrap{}"'
        head, cell = style.format(""), style.format("; font-family: monospace")
        lines = (
            f"<tr><th {head}>{escape(name)}</th><td {cell}>{escape(text)}</td></tr>"
            for name, text in rows.items()
        )
        return f"<table>{''.join(lines)}</table>"

    def _table(self) -> dict[str, str] | None:
        if not all(map(_is_concrete, jax.tree.leaves((self.x, self.status, self._reason)))):
            return None
        return self._batch_rows() if np.ndim(self.status) else self._rows()

    def _rows(self) -> dict[str, str]:
        answer = {"x": str(jax.tree.map(_Brief, self.x))}
        if self.reduced_chi_square is not None:
            width = max(map(len, ("name", *self._names))) + 2
            lines = [f"{'name':<{width}}{'value':>15}{'std. error':>13}"]
            lines += [f"{n:<{width}}{v:>15.7g}{e:>13.4g}" for n, v, e in self._parameters()]
            answer = {"x": "\n".join(lines), "reduced χ²": f"{float(self.reduced_chi_square):.6g}"}
        extras = {"violation": self.violation, "lower bound": self.lower_bound}
        if self.runs is not None and self.minima is not None:
            answer["runs"] = f"{self.runs.message}; {np.count_nonzero(self.minima.count)} minima"
        return {
            "status": Status(int(self.status)).name,
            **answer,
            "fun": f"{float(self.fun):.10g}",
            "optimality": f"{float(self.optimality):.3g}",
            **{name: f"{float(v):.10g}" for name, v in extras.items() if v is not None},
            "steps": f"{int(self.nit)} ({int(self.nfev)} evaluations)",
            "message": self.message,
        }

    def _batch_rows(self) -> dict[str, str]:
        statuses = np.asarray(self.status)
        rows = {"solves": " x ".join(map(str, statuses.shape))}
        rows |= {s.name: str(np.sum(statuses == s)) for s in Status if np.any(statuses == s)}
        solved = np.asarray(self.fun)[statuses == Status.CONVERGED]
        if solved.size:
            rows["fun"] = f"{solved.min():.10g} to {solved.max():.10g} where converged"
        return rows


def _label(x: PyTree, place: int) -> str:
    """The name of a real unknown, as in x['rates'][2]."""
    for path, leaf in jax.tree.leaves_with_path(x):
        count = leaf.size * (2 if np.iscomplexobj(leaf) else 1)
        if place < count:
            index = list(map(int, np.unravel_index(place % leaf.size, leaf.shape)))
            return f"x{jax.tree_util.keystr(path)}{index or ''}"
        place -= count
    return "x"


def _is_concrete(leaf: Any) -> bool:
    is_array = isinstance(leaf, jax.Array | np.ndarray | np.generic)
    return is_array and not isinstance(leaf, jax.core.Tracer)


class _Brief:
    """An array that prints without its type, inside whatever container holds it."""

    def __init__(self, array: Array) -> None:
        self.array = array

    def __repr__(self) -> str:
        return np.array2string(np.asarray(self.array), threshold=12, edgeitems=3)
