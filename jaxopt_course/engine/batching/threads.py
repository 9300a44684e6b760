"""Sharing a batch between the cores of a CPU, on which XLA runs a loop in only one thread."""

import os
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar
from weakref import WeakSet

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_course.engine.compiled import is_direct_call

T = TypeVar("T")
Call = tuple[Any, Any]  # A jitted function, and its first argument.


def can_start_threads() -> bool:
    """Only a direct call can. With several devices, those share the work."""
    is_alone = jax.device_count() == 1 and jax.sharding.get_abstract_mesh().empty
    is_compiled = not jax.config.values["jax_disable_jit"]
    return is_alone and is_compiled and jax.default_backend() == "cpu" and is_direct_call()


def usable_threads() -> int:
    if not can_start_threads():
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def deal(leaves: list[Array], count: int) -> list[list[Array]]:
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


class Workers:
    """Threads that compile and run calls of the form `jitted(own, common)`.

    JAX's context managers hold for one thread only, so the caller's traces and converts.
    """

    def __init__(self, threads: int, common: Any) -> None:
        self._pool, self._common = ThreadPoolExecutor(threads), jax.device_put(common)
        self._programs: dict[Any, Future[jax.stages.Compiled]] = {}

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)

    def compile_ahead(self, calls: list[Call]) -> bool:
        """Set the threads compiling. Return whether any function is new, so that it takes long."""
        is_new = any(jitted not in _met for jitted, _ in calls)
        for jitted, own in calls:
            if jitted not in self._programs:
                self._programs[jitted] = self._pool.submit(jitted.lower(own, self._common).compile)
                _met.add(jitted)
        return is_new

    def run(self, calls: list[Call]) -> list[Any]:
        """The results in NumPy's arrays. Each thread takes the next call when it is free."""
        self.compile_ahead(calls)
        programs = [self._programs[jitted].result() for jitted, _ in calls]

        def call(program: jax.stages.Compiled, own: Any) -> Any:
            return jax.tree.map(np.asarray, program(own, self._common))

        return list(self._pool.map(call, programs, jax.device_put([own for _, own in calls])))


_met: WeakSet[Any] = WeakSet()
