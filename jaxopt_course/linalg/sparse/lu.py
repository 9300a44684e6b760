"""Solving with a sparse square matrix, by SciPy's SuperLU, in float64 on the host.

An LDLᵀ would have to factor JᵀJ, whose squared condition number is too much for a fine grid.
"""

import functools
import threading
from typing import Any

import numpy as np
from jax import Array

from jaxopt_course.linalg.sparse.matrix import Pattern
from jaxopt_course.tracing.host import call_host

# A diagonal pivot, which keeps the factor sparse, is taken if it is this share of the largest.
PIVOT = 0.1


class LU:
    """It keeps its last factor for as long as that applies."""

    def __init__(self, pattern: Pattern) -> None:
        self.pattern, self._lock = pattern, threading.Lock()
        entries = pattern.as_scipy()
        is_symmetric = (entries != entries.T).nnz == 0
        self._ordering = "MMD_AT_PLUS_A" if is_symmetric else "COLAMD"
        self._values = np.zeros(0)
        self._factor: Any = None

    def solve(self, values: Array, b: Array, transposed: bool = False) -> Array:
        """NaN if the matrix is singular."""
        solve = functools.partial(self._solve, "T" if transposed else "N")
        return call_host(solve, b, values, b)

    def _solve(self, way: str, values: np.ndarray, b: np.ndarray) -> np.ndarray:
        with self._lock, np.errstate(all="ignore"):
            if not np.array_equal(values, self._values):
                self._values, self._factor = values.copy(), self._factored(values)
            if self._factor is None:
                return np.full_like(b, np.nan)
            return self._factor.solve(b.astype(np.float64), way).astype(b.dtype)

    def _factored(self, values: np.ndarray) -> Any:
        import scipy.sparse.linalg  # Here, because it is slow to import.

        pattern = self.pattern
        entries = values.astype(np.float64), (pattern.rows, pattern.columns)
        try:
            matrix = scipy.sparse.csc_array(entries, pattern.shape)
            return scipy.sparse.linalg.splu(matrix, self._ordering, diag_pivot_thresh=PIVOT)
        except RuntimeError:
            return None
