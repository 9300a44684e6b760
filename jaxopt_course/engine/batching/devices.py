"""Spreading a batch over every device, those of other processes included."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxopt_course.tracing.flatten import PyTree

T = TypeVar("T")

AXIS = "rows"


def count_rows(lanes: PyTree) -> int:
    return len(jax.tree.leaves(lanes)[0])


def can_spread() -> bool:
    """Within a mesh the user has placed the work."""
    return jax.device_count() > 1 and jax.sharding.get_abstract_mesh().empty


def on_every_device(arguments: T) -> T:
    """JAX does not move an array that the user has put on some devices, so this copies it."""
    if not can_spread():
        return arguments
    everywhere = NamedSharding(_mesh(), PartitionSpec())

    def placed(leaf: Any) -> Any:
        value = leaf.to_concrete_value() if isinstance(leaf, jax.core.Tracer) else leaf
        is_bound = isinstance(value, Array) and value.committed
        is_elsewhere = is_bound and value.sharding.device_set != everywhere.device_set
        return jax.device_put(leaf, everywhere) if is_elsewhere else leaf

    return jax.tree.map(placed, arguments)


def over_devices(batch: Callable[[PyTree, Any], T], lanes: PyTree, shared: Any) -> T:
    """`batch(lanes, shared)`, with a share of the rows on each device. They meet at the end."""
    if not can_spread():
        return batch(lanes, shared)
    total, devices = count_rows(lanes), jax.device_count()
    rounds = -(-total // devices)

    def share(lanes: PyTree, shared: Any) -> T:
        # Dealing the rows out in turn keeps a run of slow neighbours off any one device.
        own = jnp.minimum(lax.axis_index(AXIS) + devices * jnp.arange(rounds), total - 1)
        results = batch(jax.tree.map(lambda lane: lane[own], lanes), shared)
        gathered = lax.all_gather(results, AXIS, axis=1)
        return jax.tree.map(lambda a: a.reshape(rounds * devices, *a.shape[2:])[:total], gathered)

    mesh, whole = _mesh(), PartitionSpec()
    return jax.shard_map(share, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)(
        lanes, shared
    )


def _mesh() -> Mesh:
    return Mesh(np.array(jax.devices()), (AXIS,))
