"""Linear least squares with a sparse matrix, through JᵀJ + diag(d²).

One wide row would make that dense. So the wide rows W are kept apart from the narrow ones N:

    [ NᵀN + diag(d²)   Wᵀ ] [ p ]   [ b ]
    [       W          −I ] [ w ] = [ 0 ].
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_course.linalg.entries import scaled
from jaxopt_course.linalg.products import positive_or
from jaxopt_course.linalg.sparse.colouring import wide_rows
from jaxopt_course.linalg.sparse.ldl import Symmetric
from jaxopt_course.linalg.sparse.matrix import Pattern, Sparse

# The matrix is given a diagonal of about one. This much more keeps a singular one definite.
LEAST_SHIFT = 1e-15


class NormalEquations:
    """The pattern must run row by row, in order of its columns."""

    def __init__(self, pattern: Pattern) -> None:
        import scipy.sparse  # Here, because it is slow to import.

        n, is_wide_row = pattern.shape[1], wide_rows(pattern)
        is_wide, columns = is_wide_row[pattern.rows], pattern.columns.astype(np.int64)
        # Each entry of a narrow row is multiplied by itself and by those after it.
        ends = np.searchsorted(pattern.rows, pattern.rows, side="right")
        partners = np.where(is_wide, 0, ends - np.arange(pattern.size))
        first = np.repeat(np.arange(pattern.size), partners)
        second = first + np.arange(len(first)) - np.repeat(np.cumsum(partners) - partners, partners)
        kept, slots = np.unique(columns[second] * n + columns[first], return_inverse=True)
        # A term's two entries fix its slot, so the sum of the terms is a sparse product.
        terms = scipy.sparse.csr_array(
            (np.ones(len(first)), (slots, second)), shape=(len(kept), pattern.size)
        )
        first, wide = first[np.lexsort((second, slots))], np.flatnonzero(is_wide)

        def assemble(values: np.ndarray) -> np.ndarray:
            terms.data = values[first]
            return np.r_[terms @ values, values[wide]]

        own = n + np.cumsum(is_wide_row)[pattern.rows[wide]] - 1
        self._extra = int(is_wide_row.sum())
        places = np.r_[kept % n, columns[wide]], np.r_[kept // n, own]
        self._matrix = Symmetric(*places, n + self._extra, assemble)

    def solve(self, jacobian: Sparse, lengths: Array, damping: Array, b: Array) -> Array:
        """`lengths` are those of the columns. The unknown of an empty one stays where it is."""
        scale = positive_or(jnp.hypot(lengths, damping), 1)
        ones = jnp.ones(self._extra, scale.dtype)
        diagonal = jnp.concatenate([jnp.where(lengths > 0, damping / scale, 1) ** 2, -ones])
        matrix = (
            scaled(jacobian, None, 1 / scale).values,
            diagonal,
            jnp.full_like(diagonal, LEAST_SHIFT),
        )
        return self._matrix.solve(*matrix, b=jnp.append(b / scale, 0 * ones))[: len(b)] / scale
