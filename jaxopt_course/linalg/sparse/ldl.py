"""LDLᵀ of a sparse symmetric matrix, by QDLDL, in float64 on the host.

QDLDL does not pivot. That is safe for a matrix that is definite, or quasi-definite: [A Bᵀ; B −C]
with A and C definite (Vanderbei). So it factors the matrix plus a slight diagonal, and refinement
takes that out again. The signs of D are those of the eigenvalues.
"""

import functools
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from jaxopt_course.tracing.host import call_host

# Refinement ends at this relative residual, or when a step fails to cut it to this share.
ENOUGH, PROGRESS = 1e-13, 0.9
# A factor is whole if it solves for a right side of about one with no larger residual than this.
TRIAL_RESIDUAL = 1e-6


class Symmetric:
    """It orders the unknowns once, and keeps its last factor for as long as that applies.

    A matrix is given by its entries, a diagonal that adds to them, and the slight diagonal.
    `assemble` turns the entries into one value for each of the places, on or above the diagonal.
    """

    def __init__(
        self,
        rows: np.ndarray,
        columns: np.ndarray,
        order: int,
        assemble: Callable[[np.ndarray], np.ndarray] = lambda entries: entries,
    ) -> None:
        import scipy.sparse  # Here, because it is slow to import.

        places = np.r_[columns.astype(np.int64) * order + rows, np.arange(order) * (order + 1)]
        kept, slots = np.unique(places, return_inverse=True)
        self._slots, self._diagonal = slots[: len(rows)], slots[len(rows) :]
        starts = np.searchsorted(kept, np.arange(order + 1) * order)
        self._upper = scipy.sparse.csc_matrix(
            (np.ones(len(kept)), kept % order, starts), (order,) * 2
        )
        self._lower = self._upper.T  # It is made once, and shares the entries.
        self._assemble, self._lock = assemble, threading.Lock()
        self._solver: Any = None
        self._trial = np.random.default_rng(0).uniform(1, 2, order)
        self._matrix: tuple[np.ndarray, ...] = ()
        self._has_factor = False

    def negative_pivots(self, *matrix: Array) -> Array:
        """Their number, or −1 if there is no factor."""
        return call_host(self._count, np.int32(0), *matrix)

    def solve(self, *matrix: Array, b: Array, refinements: int = 0) -> Array:
        """NaN if there is no factor."""
        solve = functools.partial(self._solve, refinements)
        return call_host(solve, b, b, *matrix)

    def _count(self, *matrix: Any) -> np.ndarray:
        with self._lock:
            pivots = self._pivots if self._factor(matrix) else np.zeros(1)
        is_sound = np.isfinite(pivots).all() and pivots.all()
        return np.array(np.sum(pivots < 0) if is_sound else -1, np.int32)

    def _solve(self, refinements: int, b: Any, *matrix: Any) -> np.ndarray:
        dtype, b = b.dtype, np.asarray(b, np.float64)
        with self._lock, np.errstate(all="ignore"):
            if not self._factor(matrix):
                return np.full(b.shape, np.nan, dtype)
            x = self._solver.solve(b)
            return (self._refined(x, b, refinements) if refinements else x).astype(dtype)

    def _refined(self, x: np.ndarray, b: np.ndarray, steps: int) -> np.ndarray:
        """By generalised conjugate residuals, with each row measured against its diagonal."""
        upper, lower, diagonal = self._upper, self._lower, self._upper.data[self._diagonal]
        unit, surplus = 1 / np.sqrt(np.maximum(np.abs(diagonal), 1)), diagonal + self._matrix[2]

        def image_of(v: np.ndarray) -> np.ndarray:
            return unit * (upper @ v + lower @ v - surplus * v)

        earlier: list[tuple[np.ndarray, np.ndarray]] = []
        residual = unit * b - image_of(x)
        size, enough = _length(residual), ENOUGH * _length(unit * b)
        while size > enough and len(earlier) < steps:
            step = self._solver.solve(residual / unit)
            image = image_of(step)
            for old_step, old_image in earlier:
                overlap = np.sum(image * old_image)
                step, image = step - overlap * old_step, image - overlap * old_image
            step, image = step / _length(image), image / _length(image)
            share = np.sum(image * residual)
            smaller = _length(residual - share * image)
            if (
                not smaller < PROGRESS * size
            ):  # Dependent rows disagree, or rounding is all that is left.
                break
            x, residual, size = x + share * step, residual - share * image, smaller
            earlier.append((step, image))
        return x

    def _factor(self, matrix: tuple[Any, ...]) -> bool:
        import qdldl  # Here, because it is optional.

        matrix = tuple(map(np.asarray, matrix))
        if self._matrix and all(map(np.array_equal, self._matrix, matrix)):
            return self._has_factor
        self._matrix, self._has_factor = tuple(map(np.array, matrix)), False
        if not all(np.isfinite(part).all() for part in matrix):
            return False
        entries, diagonal, slight = (part.astype(np.float64, copy=False) for part in matrix)
        data = np.bincount(self._slots, self._assemble(entries), self._upper.nnz).astype(
            float, copy=False
        )
        data[self._diagonal] += diagonal + slight
        self._upper.data = self._lower.data = data
        vars(self).pop("_pivots", None)
        try:
            if self._solver is None:
                self._solver = qdldl.Solver(self._upper, upper=True)
            else:
                self._solver.update(self._upper, upper=True)
        except (RuntimeError, ValueError):  # A pivot was exactly zero.
            return False
        # An update stops at such a pivot in silence. Reading the pivots takes half as long as
        # factoring, so a factor that solves a trial system is spared that.
        self._has_factor = self._solves_trial() or bool(self._pivots.all())
        return self._has_factor

    @functools.cached_property
    def _pivots(self) -> np.ndarray:
        return self._solver.factors()[1]

    def _solves_trial(self) -> bool:
        upper, b = self._upper, self._trial
        with np.errstate(all="ignore"):
            x = self._solver.solve(b)
            missed = upper @ x + self._lower @ x - upper.data[self._diagonal] * x - b
            return bool(np.max(np.abs(missed)) <= TRIAL_RESIDUAL)


def _length(vector: np.ndarray) -> float:
    """Without BLAS, whose threads would compete with XLA's."""
    return np.sqrt(np.sum(vector * vector))
