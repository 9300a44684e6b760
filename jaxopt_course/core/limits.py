"""Refusing at once what could not fit in memory."""

# A matrix of this many entries takes 0.8 GB in float64, and a solve holds several.
LARGEST_MATRIX = 10**8
# The most unknowns and constraints together for a sparse factorisation.
LARGEST_SPARSE = 2 * 10**6
LARGEST_HISTORY = 2 * 10**8


def require_dense(method: str, unknowns: int, instead: str) -> None:
    if unknowns**2 > LARGEST_MATRIX:
        raise ValueError(
            f"The method {method!r} keeps a {unknowns:,} x {unknowns:,} matrix, and the limit is "
            f"{int(LARGEST_MATRIX**0.5):,} unknowns. Use the matrix-free method={instead!r}."
        )


def require_history(rows: int, unknowns: int, solves: int = 1) -> None:
    width = (unknowns + 3) * solves
    if rows * width > LARGEST_HISTORY:
        raise ValueError(
            f"`history` would hold {rows * width:,} numbers ({rows:,} rows for {unknowns:,} "
            f"unknowns), and the limit is {LARGEST_HISTORY:,}. Pass "
            f"max_steps={max(LARGEST_HISTORY // width - 1, 0)} or fewer, or drop `history`."
        )
