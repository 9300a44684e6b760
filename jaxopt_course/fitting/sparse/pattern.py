"""Where a Jacobian can be non-zero, and which of its columns can be computed together.

Columns that share no row have one colour. One pass of forward mode along their sum gives them
all, since no two land on the same entry (Curtis, Powell and Reid).
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import scipy.sparse

Pattern: TypeAlias = scipy.sparse.csr_array

# A pattern is too dense for this approach beyond these many colours, or terms in JᵀJ.
MOST_COLOURS = 1_000
MOST_PAIRS = 10**8
# Detection splits each group of columns into this many at a time.
SPLIT = 4


def colour(pattern: Pattern) -> np.ndarray | None:
    """A colour for each column, or None if the pattern is too dense."""
    import rustworkx  # Here, because it is optional.

    widths = np.diff(pattern.indptr).astype(np.int64)
    if widths.max() > MOST_COLOURS or np.sum(widths**2) > 2 * MOST_PAIRS:
        return None
    clashes = scipy.sparse.triu(pattern.T @ pattern, 1).tocoo()
    graph = rustworkx.PyGraph()
    graph.add_nodes_from(range(pattern.shape[1]))
    graph.add_edges_from_no_data(list(zip(clashes.row.tolist(), clashes.col.tolist(), strict=True)))
    colours = rustworkx.graph_greedy_color(graph)
    listed = np.array([colours[column] for column in range(pattern.shape[1])], np.int32)
    return listed if listed.max() < MOST_COLOURS else None


def detect(reaches: Callable[[np.ndarray], np.ndarray], rows: int, columns: int) -> Pattern | None:
    """The pattern, given which rows depend on any of a set of columns. None if it is too dense.

    All the columns start as one group. Each round splits every group, and asks which part each
    row depends on. Groups of one colour are asked together, so a round takes few questions.
    """
    index, width = np.arange(columns), SPLIT ** int(np.ceil(np.log(columns) / np.log(SPLIT) + 1e-9))
    pattern = Pattern(np.ones((rows, 1), bool))
    while width > 1:
        colours = colour(pattern)
        if colours is None:
            return None
        known, finer = pattern.tocoo(), width // SPLIT
        found = []
        for c in range(colours.max() + 1):
            row, group = (entry[colours[known.col] == c] for entry in (known.row, known.col))
            has_colour = colours[index // width] == c
            for part in range(SPLIT):
                hit = reaches(has_colour & (index // finer % SPLIT == part))[row]
                found.append((row[hit], group[hit] * SPLIT + part))
        row, group = map(np.concatenate, zip(*found, strict=True))
        is_real = group * finer < columns
        entries = np.ones(is_real.sum(), bool), (row[is_real], group[is_real])
        pattern, width = Pattern(entries, shape=(rows, -(-columns // finer))), finer
    return pattern
