"""Spreading a batch of solves over every device, those of other processes included."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxopt_course.core.result import Result
from jaxopt_course.engine.batching.chunks import in_chunks
from jaxopt_course.engine.monitor import Monitor, count_piece, piece_size
from jaxopt_course.tracing.meshes import require_whole_batch

T = TypeVar("T")

# A device works on at most this many numbers of the starts at a time.
CHUNK_ENTRIES = 2**18


def on_every_device(arguments: T, monitor: Monitor) -> T:
    """JAX does not move an array that the user has put on some devices, so this copies it."""
    if _is_serial(monitor):
        return arguments
    everywhere = NamedSharding(_mesh(), PartitionSpec())

    def placed(leaf: Any) -> Any:
        value = leaf.to_concrete_value() if isinstance(leaf, jax.core.Tracer) else leaf
        is_bound = isinstance(value, Array) and value.committed
        is_elsewhere = is_bound and value.sharding.device_set != everywhere.device_set
        return jax.device_put(leaf, everywhere) if is_elsewhere else leaf

    return jax.tree.map(placed, arguments)


def _is_serial(monitor: Monitor) -> bool:
    """A callback sees each start once, and in order. Within a mesh the user has placed the work."""
    has_mesh = not jax.sharding.get_abstract_mesh().empty
    return jax.device_count() == 1 or monitor.callback is not None or has_mesh


def _mesh() -> Mesh:
    return Mesh(np.array(jax.devices()), ("starts",))


def map_over_devices(
    solve: Callable[[list[Array], Any], Result],
    starts: list[Array],
    shared: Any,
    monitor: Monitor,
    spreads: bool,
) -> Result:
    """`solve(start, shared)` for each start. The devices meet only once, to share the results.

    Unless it `spreads`, one device does all the work.
    """
    require_whole_batch(starts)
    total, devices, bar = len(starts[0]), jax.devices(), monitor.bar
    largest = max(CHUNK_ENTRIES * total // sum(leaf.size for leaf in starts), 1)

    def on_one_device(starts: list[Array], shared: Any, count: int, index: Any) -> Result:
        def one(start: Any) -> Result:
            return solve(list(start), shared)

        if bar is None:
            return in_chunks(one, total if monitor else largest, starts)

        def report(piece: Array, pieces: int, runs: Result) -> None:
            count_piece(bar, total, count, index, piece, pieces, runs.fun, runs.optimality)

        return in_chunks(one, min(largest, piece_size(len(starts[0]), monitor)), starts, report)

    if not spreads or _is_serial(monitor):
        return on_one_device(starts, shared, 1, 0)

    def share(starts: list[Array], shared: Any) -> Any:
        # Dealing the starts out in turn keeps a run of slow neighbours off any one device.
        rounds, index = -(-total // len(devices)), lax.axis_index("starts")
        own = jnp.minimum(index + len(devices) * jnp.arange(rounds), total - 1)
        results = on_one_device([a[own] for a in starts], shared, jax.local_device_count(), index)
        gathered = lax.all_gather(results, "starts", axis=1)
        return jax.tree.map(
            lambda a: a.reshape(rounds * len(devices), *a.shape[2:])[:total], gathered
        )

    mesh, whole = _mesh(), PartitionSpec()
    return jax.shard_map(share, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)(
        starts, shared
    )
