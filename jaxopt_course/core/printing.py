"""A result in words, and as a table."""

import math
from collections.abc import Iterator, Mapping, Sequence
from html import escape
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxopt_course.core.messages import BY_DIFFERENCES, OF_DIFFERENCES, explain
from jaxopt_course.core.spread import COUNTS_AS_HELD, Hold
from jaxopt_course.core.status import Reason, Status
from jaxopt_course.tracing.flatten import PyTree
from jaxopt_course.tracing.hazards import KINK_NAMES

if TYPE_CHECKING:
    from jaxopt_course.core.result import Result

MOST_NAMED, MOST_PARAMETERS, MOST_PAIRS = 4, 50, 8
# A correlation of this magnitude is listed.
STRONG = 0.8


def message(result: "Result") -> str:
    if np.ndim(result.status):
        codes, counts = np.unique(np.asarray(result.status), return_counts=True)
        tally = (f"{n} {Status(code).name}" for code, n in zip(codes, counts, strict=True))
        return ", ".join([f"{np.size(result.status)} solves", *tally])
    text = explain(
        _reason(result),
        result._precision,
        _named(result, result._culprits, " or "),
        "`, `".join(n for i, n in enumerate(KINK_NAMES) if int(result._kinks) >> i & 1),
        fun=float(result.fun),
        optimality=float(result.optimality),
        tol=float(result._tol),
        nit=int(result.nit),
        size=np.size(result._culprits),
        **({} if result.violation is None else {"violation": float(result.violation)}),
    )
    if int(result._kinks) & BY_DIFFERENCES:
        text = f"{text} {OF_DIFFERENCES}"
    return text if result.stderr is None else " ".join([text, *_remarks_on_errors(result)])


def _reason(result: "Result") -> Reason:
    """The loop has one code for every start that is not finite, and the result tells them apart."""
    reason = Reason(int(result._reason))
    if reason == Reason.BAD_START and result.nit > 0:
        return Reason.EDGE_OF_DOMAIN  # It was a restart, from a point that a review had found.
    if reason == Reason.BAD_START and np.isfinite(float(result.fun)) and np.any(result._culprits):
        return Reason.BAD_DERIVATIVE
    return reason


def _remarks_on_errors(result: "Result") -> list[str]:
    is_lost, remarks = np.isinf(flat(result.stderr)), []
    if is_lost.any():
        remarks.append(f"The data do not determine {_named(result, is_lost, ', ')}.")
    if result._spread and (is_held := np.asarray(result._spread.held) >= COUNTS_AS_HELD).any():
        remarks.append(
            f"The errors take the limits on {_named(result, is_held, ', ')} as holding, since the "
            "curvature is not definite without them. `jc.intervals` needs no such assumption."
        )
    if result.success and np.isnan(flat(result.stderr)).any():
        remarks.append("The cost has no curvature here to give errors. Use `jc.intervals`.")
    if result.alternative is not None and np.isfinite(other := flat(result.alternative)).all():
        values = ", ".join(f"{name_of(result, i)} = {v:.4g}" for i, v in enumerate(other))
        remarks.append(f"A clearly different curve fits about as well: {values}.")
    has_failed = int(result.status) not in (Status.CONVERGED, Status.STOPPED)
    if result._could_search and (has_failed or is_lost.any()):
        remarks.append("Leave `p0` out to search for a better start.")
    return remarks


def flat(tree: PyTree, axes: int = 0) -> np.ndarray:
    """The real unknowns in order, along the last axis. The first `axes` are those of a batch."""
    parts = []
    for leaf in map(np.asarray, jax.tree.leaves(tree)):
        leaf = leaf.reshape(*leaf.shape[:axes], math.prod(leaf.shape[axes:]))
        parts += [leaf.real, leaf.imag] if np.iscomplexobj(leaf) else [leaf]
    return np.concatenate(parts, axis=-1)


def name_of(result: "Result", place: int) -> str:
    """The name of a real unknown, as in x['rates'][2]."""
    if result._names:
        return result._names[place]
    for name, shape, part in _real_leaves(result):
        if place < math.prod(shape):
            return f"{name}{list(map(int, np.unravel_index(place, shape))) or ''}{part}"
        place -= math.prod(shape)
    return "x"


def all_names(result: "Result") -> list[str]:
    return list(result._names) or [
        f"{name}{list(index) or ''}{part}"
        for name, shape, part in _real_leaves(result)
        for index in np.ndindex(shape)
    ]


def _real_leaves(result: "Result") -> Iterator[tuple[str, tuple[int, ...], str]]:
    """The name of each leaf of x, its shape in one solve, and which part of it if it is complex."""
    for path, leaf in jax.tree.leaves_with_path(result.x):
        for part in (".real", ".imag") if np.iscomplexobj(leaf) else ("",):
            yield f"x{jax.tree_util.keystr(path)}", leaf.shape[np.ndim(result.status) :], part


def _named(result: "Result", chosen: Any, joint: str) -> str:
    """The first few of the chosen unknowns."""
    places = np.flatnonzero(chosen).tolist()
    names = joint.join(name_of(result, place) for place in places[:MOST_NAMED])
    return names + " (among others)" * (len(places) > MOST_NAMED) or "x"


def as_text(rows: Mapping[str, str]) -> str:
    indent = "\n" + " " * 12
    return "\n".join(f"{name:<12}" + text.replace("\n", indent) for name, text in rows.items())


def as_html(rows: Mapping[str, str]) -> str:
    """The names of the parameters are the user's, so they are escaped."""
    style = 'style="text-align: left; vertical-align: top; white-space: pre-wrap{}"'
    head, cell = style.format(""), style.format("; font-family: monospace")
    lines = (
        f"<tr><th {head}>{escape(name)}</th><td {cell}>{escape(text)}</td></tr>"
        for name, text in rows.items()
    )
    return f"<table>{''.join(lines)}</table>"


def is_concrete(tree: PyTree) -> bool:
    return all(
        isinstance(leaf, jax.Array | np.ndarray | np.generic)
        and not isinstance(leaf, jax.core.Tracer)
        for leaf in jax.tree.leaves(tree)
    )


def table(result: "Result") -> dict[str, str] | None:
    """The rows by their titles, or None if the result holds no values yet."""
    if not is_concrete((result.x, result.status, result._reason, result.stderr)):
        return None
    return _batch_rows(result) if np.ndim(result.status) else _rows(result)


def parameter_table(result: "Result", columns: Mapping[str, PyTree]) -> str:
    """A line for each unknown, with its value, these further columns and what holds it."""
    numbers = {title: flat(tree) for title, tree in {"value": result.x, **columns}.items()}
    names = [name_of(result, i) for i in range(min(len(numbers["value"]), MOST_PARAMETERS))]
    width = max(map(len, ("name", *names))) + 2
    lines = [f"{'name':<{width}}" + "".join(f"{title:>15}" for title in numbers)]
    held = np.asarray(result._spread.held) if result._spread else np.zeros(len(names), int)
    held = held % COUNTS_AS_HELD
    for i, name in enumerate(names):
        cells = (f"{v[i]:>15.{4 if t == 'std. error' else 7}g}" for t, v in numbers.items())
        note = Hold(held[i]).name.lower().replace("_", " ") if held[i] else ""
        lines.append(f"{name:<{width}}{''.join(cells)}  {note}".rstrip())
    left_out = len(numbers["value"]) - len(names)
    return "\n".join(lines + [f"and {left_out:,} more"] * bool(left_out))


def _strong_correlations(result: "Result") -> Sequence[str]:
    errors = flat(result.stderr).astype(float)
    with np.errstate(all="ignore"):
        ratios = np.triu(np.asarray(result.covariance, float) / np.outer(errors, errors), 1)
    pairs = np.argwhere(np.isfinite(ratios) & (np.abs(ratios) >= STRONG))
    strongest = pairs[np.argsort(-np.abs(ratios[tuple(pairs.T)]), kind="stable")[:MOST_PAIRS]]
    lines = [
        f"{ratios[i, j]:+.4f}  {name_of(result, i)} and {name_of(result, j)}" for i, j in strongest
    ]
    left_out = len(pairs) - len(lines)
    return lines + [f"and {left_out:,} more pairs"] * bool(left_out)


def _rows(result: "Result") -> dict[str, str]:
    answer = {"x": str(jax.tree.map(_Brief, result.x))}
    if result.stderr is not None:
        answer = {"x": parameter_table(result, {"std. error": result.stderr})}
        if pairs := _strong_correlations(result):
            answer["correlated"] = "\n".join(pairs)
    if result.reduced_chi_square is not None:
        answer["reduced χ²"] = f"{float(result.reduced_chi_square):.6g}"
    measures = {"R²": result.r_squared, "AIC": result.aic, "BIC": result.bic}
    answer |= {name: f"{float(v):.7g}" for name, v in measures.items() if v is not None}
    extras = {"violation": result.violation, "lower bound": result.lower_bound}
    if result.runs is not None and result.minima is not None:
        answer["runs"] = f"{result.runs.message}; {np.count_nonzero(result.minima.count)} minima"
    return {
        "status": Status(int(result.status)).name,
        **answer,
        "fun": f"{float(result.fun):.10g}",
        "optimality": f"{float(result.optimality):.3g}",
        **{name: f"{float(v):.10g}" for name, v in extras.items() if v is not None},
        "steps": f"{int(result.nit)} ({int(result.nfev)} evaluations)",
        "message": result.message,
    }


def _batch_rows(result: "Result") -> dict[str, str]:
    statuses = np.asarray(result.status)
    rows = {"solves": " x ".join(map(str, statuses.shape))}
    rows |= {s.name: str(np.sum(statuses == s)) for s in Status if np.any(statuses == s)}
    solved = np.asarray(result.fun)[statuses == Status.CONVERGED]
    if solved.size:
        rows["fun"] = f"{solved.min():.10g} to {solved.max():.10g} where converged"
    return rows


class _Brief:
    """An array that prints without its type, inside whatever container holds it."""

    def __init__(self, array: Any) -> None:
        self.array = array

    def __repr__(self) -> str:
        return np.array2string(np.asarray(self.array), threshold=12, edgeitems=3)
