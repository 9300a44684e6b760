"""Sharing a batch between the cores of a CPU, on which XLA runs a loop in only one thread."""

import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_course.engine.compiled import is_direct_call

T = TypeVar("T")


def usable_threads() -> int:
    """Only a direct call can start threads. With several devices, those share the work."""
    is_alone = jax.device_count() == 1 and jax.sharding.get_abstract_mesh().empty
    if not (is_alone and jax.default_backend() == "cpu" and is_direct_call()):
        return 1
    if jax.config.values["jax_disable_jit"]:
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def deal(leaves: list[Any], count: int) -> list[list[Array]]:
    """Equal shares, dealt in turn to spread slow neighbours. The last row fills them up."""
    total = len(leaves[0])
    rows = np.minimum(np.arange(-(-total // count) * count), total - 1).reshape(-1, count).T
    return [[jax.device_put(np.asarray(leaf)[own]) for leaf in leaves] for own in rows]


def gather(shares: list[T], total: int) -> T:
    """The reverse of `deal`."""

    def join(*parts: Array) -> Array:
        rows = len(parts) * len(parts[0])
        return jnp.stack(parts, axis=1).reshape(rows, *parts[0].shape[1:])[:total]

    return jax.tree.map(join, *shares)


def in_threads(jitted: Any, shares: list[list[Array]], *common: Any) -> list[Any]:
    """`jitted(share, *common)` for each share.

    JAX's context managers hold for one thread only, so this one compiles and converts.
    """
    common = jax.device_put(common)
    program = jitted.lower(shares[0], *common).compile()
    with ThreadPoolExecutor(len(shares)) as pool:
        return list(pool.map(lambda share: jax.block_until_ready(program(share, *common)), shares))
