"""Spreading a batch of solves over every device, those of other processes included."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxopt_course.core.batching.schedule import in_chunks

# A device works on at most this many numbers of the starts at a time.
CHUNK_ENTRIES = 2**18


def map_over_devices(
    solve: Callable[[list[Array], Any], Any], starts: list[Array], shared: Any
) -> Any:
    """`solve(start, shared)` for each start. The devices meet only once, to share the results."""
    total, devices = len(starts[0]), jax.devices()
    largest = max(CHUNK_ENTRIES * total // sum(leaf.size for leaf in starts), 1)

    def on_one_device(starts: list[Array], shared: Any) -> Any:
        return in_chunks(lambda start: solve(list(start), shared), largest, starts)

    if len(devices) == 1 or not jax.sharding.get_abstract_mesh().empty:
        return on_one_device(starts, shared)

    def share(starts: list[Array], shared: Any) -> Any:
        # Dealing the starts out in turn keeps a run of slow neighbours off any one device.
        rounds = -(-total // len(devices))
        own = jnp.minimum(lax.axis_index("starts") + len(devices) * jnp.arange(rounds), total - 1)
        results = on_one_device([leaf[own] for leaf in starts], shared)
        gathered = lax.all_gather(results, "starts", axis=1)
        return jax.tree.map(
            lambda a: a.reshape(rounds * len(devices), *a.shape[2:])[:total], gathered
        )

    mesh, whole = Mesh(np.array(devices), ("starts",)), PartitionSpec()
    return jax.shard_map(share, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)(
        starts, shared
    )
