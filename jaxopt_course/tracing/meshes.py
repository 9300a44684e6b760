"""Recognising arrays whose types tie them to a mesh of devices.

A traced program is replayed on other arrays and under other schedules, which such types forbid.
"""

from collections.abc import Iterable
from typing import Any

import jax

_USE_SHARD_MAP = "jax.shard_map(..., check_vma=False)"


def is_split(kind: Any) -> bool:
    """Whether the type says that the array is split along an explicit axis of a mesh."""
    return any(kind.sharding.spec)


def require_whole_batch(lanes: Iterable[Any]) -> None:
    if any(jax.typeof(lane).sharding.spec[0] for lane in lanes):
        raise ValueError(
            "A batch of solves cannot be split along an explicit mesh axis. Give `multistart` "
            f"starts that are not split, or put your `vmap` inside {_USE_SHARD_MAP}."
        )


def require_unvarying(values: Iterable[Any]) -> None:
    tracers = (value for value in values if isinstance(value, jax.core.Tracer))
    if any(jax.typeof(tracer).manual_axis_type.varying for tracer in tracers):
        raise ValueError(f"A solve inside `shard_map` needs {_USE_SHARD_MAP}.")
