"""Solving with a sparse JᵀJ + diag(d²) on the host, by QDLDL's factorisation in float64."""

import threading
from typing import Any

import numpy as np
import scipy.sparse

from jaxopt_course.fitting.sparse.pattern import Pattern

# The matrix has a diagonal of about one. This much more keeps a singular one definite.
LEAST_SHIFT = 1e-15


class NormalEquations:
    """It orders the unknowns once, and keeps its last factor for as long as that applies."""

    def __init__(self, pattern: Pattern) -> None:
        n, columns = pattern.shape[1], pattern.indices.astype(np.int64)
        # Each entry of J is multiplied by itself and by those after it in its row.
        partners = np.repeat(pattern.indptr[1:], np.diff(pattern.indptr)) - np.arange(pattern.nnz)
        first = np.repeat(np.arange(pattern.nnz), partners)
        second = first + np.arange(len(first)) - np.repeat(np.cumsum(partners) - partners, partners)
        places = np.concatenate([columns[second] * n + columns[first], np.arange(n) * (n + 1)])
        kept, slots = np.unique(places, return_inverse=True)
        self._diagonal = slots[len(first) :]
        self._terms = scipy.sparse.csr_array(
            (np.ones(len(first)), (slots[: len(first)], second)), shape=(len(kept), pattern.nnz)
        )
        # A term's two entries fix its slot, so the sum of the terms is a sparse product.
        order = np.lexsort((second, slots[: len(first)]))
        self._first = first[order].astype(np.int32)
        starts = np.searchsorted(kept, np.arange(n + 1) * n)
        self._upper = scipy.sparse.csc_matrix((np.ones(len(kept)), kept % n, starts), shape=(n, n))
        self._solver: Any = None
        self._factored: tuple[np.ndarray, ...] = ()
        self._lock = threading.Lock()

    def solve(self, values: Any, damping: Any, b: Any) -> np.ndarray:
        """`values` are J's entries row by row, scaled to give the matrix a unit diagonal."""
        values, damping, b = map(np.asarray, (values, damping, b))
        with self._lock:
            is_known = self._factored and all(
                map(np.array_equal, self._factored, (values, damping))
            )
            if not is_known and not self._factor(values, damping):
                return np.full_like(b, np.nan)
            return self._solver.solve(b.astype(np.float64)).astype(b.dtype)

    def _factor(self, values: np.ndarray, damping: np.ndarray) -> bool:
        import qdldl  # Here, because it is optional.

        self._factored = ()
        if not (np.isfinite(values).all() and np.isfinite(damping).all()):
            return False
        wide = values.astype(np.float64)
        self._terms.data = wide[self._first]
        self._upper.data = self._terms @ wide
        self._upper.data[self._diagonal] += damping.astype(np.float64) ** 2 + LEAST_SHIFT
        try:
            if self._solver is None:
                self._solver = qdldl.Solver(self._upper, upper=True)
            else:
                self._solver.update(self._upper, upper=True)
        except RuntimeError:  # A pivot was exactly zero.
            return False
        self._factored = values.copy(), damping.copy()
        return True
