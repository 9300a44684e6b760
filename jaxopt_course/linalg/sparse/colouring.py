"""Computing a sparse derivative in a few passes.

Columns that share no row have one colour. One pass of forward mode along their sum gives them
all, since no two land on the same entry (Curtis, Powell and Reid). A row with many entries would
need as many colours, so it is left out, and gets one pass of reverse mode.
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_course.core.limits import LARGEST_MATRIX
from jaxopt_course.core.tolerances import HALF_DIGITS, SETTLED
from jaxopt_course.linalg.entries import magnitudes
from jaxopt_course.linalg.generic import generic_vector
from jaxopt_course.linalg.products import LinearMap, dot, finite_part
from jaxopt_course.linalg.sparse.matrix import Pattern, Sparse

# A pattern is too dense beyond these many passes, or pairs of entries that share a row.
MOST_PASSES, MOST_PAIRS = 1_000, 10**8
# A row with no more entries than this is never left out.
NARROW = 16


def wide_rows(pattern: Pattern) -> np.ndarray:
    """The rows to leave out, so that the passes are fewest."""
    widths = np.bincount(pattern.rows, minlength=pattern.shape[0])
    ranked = np.r_[np.sort(widths)[::-1], 0]
    passes = np.maximum(ranked, NARROW) + np.arange(len(ranked))
    return widths > max(ranked[np.argmin(passes)], NARROW)


@dataclass(frozen=True, eq=False)
class Colouring:
    pattern: Pattern
    colours: np.ndarray  # Of the columns.
    is_wide: np.ndarray  # Of the rows.

    @classmethod
    def of(cls, pattern: Pattern) -> "Colouring | None":
        """None if the pattern is too dense."""
        import rustworkx  # Here, because it is optional.
        import scipy.sparse

        is_wide = wide_rows(pattern)
        narrow = np.bincount(pattern.rows, minlength=pattern.shape[0])[~is_wide]
        if is_wide.sum() + narrow.max(initial=0) > MOST_PASSES or narrow @ narrow > 2 * MOST_PAIRS:
            return None
        rest = pattern.as_scipy()[np.flatnonzero(~is_wide)]
        clashes = scipy.sparse.triu(rest.T @ rest, 1).tocoo()
        graph = rustworkx.PyGraph()
        graph.add_nodes_from(range(pattern.shape[1]))
        graph.add_edges_from_no_data(
            list(zip(clashes.row.tolist(), clashes.col.tolist(), strict=True))
        )
        found = rustworkx.graph_greedy_color(graph)
        colours = np.array([found[column] for column in range(pattern.shape[1])], np.int32)
        entries = (int(colours.max()) + 1) * pattern.shape[0] + is_wide.sum() * pattern.shape[1]
        fits = colours.max() < MOST_PASSES and entries <= LARGEST_MATRIX
        return cls(pattern, colours, is_wide) if fits else None

    def evaluate(self, push: LinearMap, pull: LinearMap, dtype: np.dtype) -> Sparse:
        """The matrix, from its products with a vector: Jv and Jᵀw."""
        (rows, columns), (m, n) = (self.pattern.rows, self.pattern.columns), self.pattern.shape
        if not self.pattern.size:
            return self.pattern.zeros(dtype)
        # One pass at a time keeps memory in proportion to the rows.
        count, wide = int(self.colours.max()) + 1, np.flatnonzero(self.is_wide)
        passes = lax.map(
            lambda c: push((self.colours == c).astype(dtype)), jnp.arange(count)
        ).ravel()
        places = self.colours[columns].astype(np.int64) * m + rows
        if len(wide):
            pulled = lax.map(lambda row: pull((jnp.arange(m) == row).astype(dtype)), wide)
            own = count * m + np.searchsorted(wide, rows) * n + columns
            passes, places = jnp.append(passes, pulled), np.where(self.is_wide[rows], own, places)
        values = passes.at[places.astype(np.int32)].get(
            mode="promise_in_bounds", wrap_negative_indices=False
        )
        return Sparse(values, self.pattern)

    def fits(self, push: LinearMap, pull: LinearMap, x: Array, eps: float) -> Array:
        """Whether the matrix that `evaluate` gives has the true product with a generic vector."""
        matrix, probe = self.evaluate(push, pull, x.dtype), generic_vector(x)
        terms = finite_part(dot(magnitudes(matrix), jnp.abs(probe)))
        # A row whose entries cancel to nothing is left with the rounding of larger terms.
        allowed = HALF_DIGITS(eps) * terms + SETTLED * eps * jnp.max(terms, initial=0)
        return ~jnp.any(jnp.abs(dot(matrix, probe) - push(probe)) > allowed)
