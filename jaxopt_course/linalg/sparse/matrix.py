"""A sparse matrix whose pattern is fixed when the solve is compiled."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

T = TypeVar("T")


class Pattern:
    """The row and the column of each entry. Only the same object is equal to it."""

    def __init__(self, rows: Any, columns: Any, shape: tuple[int, int]) -> None:
        self.rows, self.columns = np.asarray(rows, np.int32), np.asarray(columns, np.int32)
        self.shape, self.size = shape, len(self.rows)
        self._solvers: dict[Callable, Any] = {}

    def as_scipy(self) -> Any:
        import scipy.sparse  # Here, because it is slow to import.

        entries = np.ones(self.size, bool), (self.rows, self.columns)
        return scipy.sparse.csr_array(entries, shape=self.shape)

    @classmethod
    def of(cls, matrix: Any) -> "Pattern":
        """From one of SciPy's, row by row."""
        matrix = matrix.tocsr()
        matrix.sum_duplicates()
        rows, columns = matrix.tocoo().coords
        return cls(rows, columns, matrix.shape)

    def zeros(self, dtype: np.dtype) -> "Sparse":
        return Sparse(jnp.zeros(self.size, dtype), self)

    def solver(self, kind: Callable[["Pattern"], T]) -> T:
        """Its one solver of this kind, which keeps the symbolic work between calls."""
        if kind not in self._solvers:
            self._solvers[kind] = kind(self)
        return self._solvers[kind]

    def above(self, other: "Pattern") -> "Pattern":
        rows = np.r_[self.rows, other.rows + self.shape[0]]
        shape = self.shape[0] + other.shape[0], self.shape[1]
        return Pattern(rows, np.r_[self.columns, other.columns], shape)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Sparse:
    values: Any
    pattern: Pattern = field(metadata={"static": True})

    @property
    def shape(self) -> tuple[int, int]:
        return self.pattern.shape

    def spread(self, vector: Array, axis: int) -> Array:
        """For each entry, the vector's value at its row (axis 0) or its column (axis 1)."""
        places = self.pattern.columns if axis else self.pattern.rows
        if not len(places):
            return self.values
        return (
            jnp.asarray(vector)
            .at[places]
            .get(mode="promise_in_bounds", wrap_negative_indices=False)
        )

    def reduced(self, entries: Array, axis: int, how: str = "add") -> Array:
        """The sum over an axis or, with "max", the largest entry or zero."""
        places = self.pattern.rows if axis else self.pattern.columns
        totals = jnp.zeros(self.shape[1 - axis], entries.dtype).at[places]
        return getattr(totals, how)(entries, mode="promise_in_bounds", wrap_negative_indices=False)
