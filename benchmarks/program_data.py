"""Netlib, MIPLIB and Maros-Mészáros programs, as arguments for `linprog` and `quadprog`."""

import csv
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.io
import scipy.sparse

from benchmarks.data import folder

INFINITY = 1e20


class Instance(NamedTuple):
    name: str
    arguments: dict[str, Any]
    constant: float
    optimum: float | None  # None if it is infeasible.


def instances(collection: str) -> Iterator[Instance]:
    listing, optima = folder(collection) / "optima.csv", {}
    if listing.exists():
        rows = csv.DictReader(listing.read_text().splitlines())
        optima = {row["name"]: float(row["optimum"]) for row in rows}
    for path in sorted(folder(collection).glob("*.m[pa][st]")):
        arguments, constant = _read_mps(path) if path.suffix == ".mps" else _read_mat(path)
        yield Instance(path.stem, arguments, constant, optima.get(path.stem))


def _rows(matrix: np.ndarray, low: np.ndarray, high: np.ndarray) -> dict[str, np.ndarray]:
    is_equal = low == high
    above, below = (low > -INFINITY) & ~is_equal, (high < INFINITY) & ~is_equal
    return {
        "A_ub": np.vstack([matrix[below], -matrix[above]]),
        "b_ub": np.concatenate([high[below], -low[above]]),
        "A_eq": matrix[is_equal],
        "b_eq": low[is_equal],
    }


def _bounds(low: Any, high: Any) -> np.ndarray:
    pairs = np.c_[low, high]
    return np.where(np.abs(pairs) < INFINITY, pairs, np.copysign(np.inf, pairs))


def _read_mps(path: Path) -> tuple[dict[str, Any], float]:
    import highspy

    reader = highspy.Highs()
    reader.setOptionValue("output_flag", False)
    reader.readModel(str(path))
    lp = reader.getLp()
    entries = lp.a_matrix_.value_, lp.a_matrix_.index_, lp.a_matrix_.start_
    matrix = scipy.sparse.csc_array(entries, shape=(lp.num_row_, lp.num_col_)).toarray()
    return {
        "c": np.array(lp.col_cost_),
        **_rows(matrix, np.array(lp.row_lower_), np.array(lp.row_upper_)),
        "bounds": _bounds(lp.col_lower_, lp.col_upper_),
        "integrality": [int(kind) for kind in lp.integrality_] or None,
    }, lp.offset_


def _read_mat(path: Path) -> tuple[dict[str, Any], float]:
    file = scipy.io.loadmat(path, spmatrix=False)
    P, A = (file[name].toarray().astype(float) for name in "PA")
    q, low, high, constant = (file[name].ravel().astype(float) for name in "qlur")
    n = len(q)  # The last n rows are the bounds.
    rows = _rows(A[:-n], low[:-n], high[:-n])
    return {"P": P, "q": q, **rows, "bounds": _bounds(low[-n:], high[-n:])}, constant[0]
