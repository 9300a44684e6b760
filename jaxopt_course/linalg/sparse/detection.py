"""Finding where a derivative can be non-zero, by asking about many columns at a time."""

from collections.abc import Callable

import numpy as np

from jaxopt_course.linalg.sparse.colouring import MOST_PASSES, Colouring
from jaxopt_course.linalg.sparse.matrix import Pattern

Reach = Callable[[np.ndarray], np.ndarray]

# Each group of columns is split into this many at a time.
SPLIT = 4
# A pattern that is half full with this many groups is taken to be dense.
TELLING = 32


def detect(forward: Reach, backward: Reach, shape: tuple[int, int]) -> Pattern | None:
    """The pattern, or None if it is too dense.

    `forward` tells which rows depend on any of a set of columns, and `backward` the reverse.

    All the columns start as one group. Each round splits every group, and asks which part each
    row depends on. Groups of one colour are asked together, so a round takes few questions. A row
    that turns out to be wide is set aside, and asked about by itself.
    """
    (m, n), width = shape, 1
    while width < n:
        width *= SPLIT
    index, is_wide = np.arange(n), np.zeros(m, bool)
    known = Pattern(np.arange(m), np.zeros(m), (m, 1))
    while width > 1 and known.size:
        is_full = known.shape[1] >= TELLING and known.size > m * known.shape[1] / 2
        colouring = None if is_full else Colouring.of(known)
        if colouring is None or np.sum(is_wide := is_wide | colouring.is_wide) > MOST_PASSES:
            return None
        colours, finer, found = colouring.colours, width // SPLIT, []
        for colour in range(colours.max() + 1):
            is_asked = (colours[known.columns] == colour) & ~is_wide[known.rows]
            rows, groups = known.rows[is_asked], known.columns[is_asked]
            has_colour = colours[index // width] == colour
            for part in range(SPLIT):
                is_hit = forward(has_colour & (index // finer % SPLIT == part))[rows]
                is_hit = is_hit & ((groups * SPLIT + part) * finer < n)
                found.append((rows[is_hit], groups[is_hit] * SPLIT + part))
        rows, groups = map(np.concatenate, zip(*found, strict=True))
        known, width = Pattern(rows, groups, (m, -(-n // finer))), finer
    found = [(known.rows, known.columns)]
    for row in np.flatnonzero(is_wide):
        columns = np.flatnonzero(backward(np.arange(m) == row))
        found.append((np.full(len(columns), row), columns))
    rows, columns = map(np.concatenate, zip(*found, strict=True))
    return Pattern.of(Pattern(rows, columns, shape).as_scipy())
