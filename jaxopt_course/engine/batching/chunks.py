"""Running a batch one part after another, with each part under `vmap`."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

Leaves = Sequence[Array]
One = Callable[[Leaves], Any]
Report = Callable[[Array, int, Any], None]  # Of a chunk's index, their number, and its results.


def in_chunks(one: One, largest: int, lanes: Leaves, report: Report | None = None) -> Any:
    """Equal chunks, the last filled up with repeats, so that the loop is compiled only once."""
    total = len(lanes[0])
    if report is None and total <= largest:
        return jax.vmap(one)(lanes)
    if report is None and largest == 1:
        return lax.map(one, lanes)
    count = -(-total // largest)
    size = -(-total // count)

    def split(lane: Array) -> Array:
        filled = jnp.concatenate([lane, lane[: count * size - total]])
        return filled.reshape(count, size, *lane.shape[1:])

    def run(chunk: tuple[Array, Leaves]) -> Any:
        results = jax.vmap(one)(chunk[1])
        if report is not None:
            report(chunk[0], count, results)
        return results

    chunks = lax.map(run, (jnp.arange(count), list(map(split, lanes))))
    return jax.tree.map(lambda a: a.reshape(count * size, *a.shape[2:])[:total], chunks)
