"""Sharing work between the cores of a CPU, on which XLA runs a loop in only one thread."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any, TypeVar

import jax

from jaxopt_course.engine.batching.lapack import compile_for_threads
from jaxopt_course.engine.compiled import without_nan_checks

T = TypeVar("T")


def is_one_cpu() -> bool:
    """With several devices, those share the work and no threads do."""
    return jax.device_count() == 1 and jax.default_backend() == "cpu"


def usable_threads() -> int:
    if not is_one_cpu():
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Workers:
    """Threads that compile and run programs, while the caller's waits and can be interrupted.

    JAX's context managers hold for one thread only, so the caller's is the one to trace. Work that
    calls the user's Python `is_serial`: it gets one thread, and none of it outlasts the call.
    """

    def __init__(self, is_serial: bool) -> None:
        self._pool = ThreadPoolExecutor(1 if is_serial else usable_threads())
        self._is_serial, self._has_x64 = is_serial, getattr(jax.config, "jax_enable_x64")  # noqa: B009

    def close(self) -> None:
        self._pool.shutdown(wait=self._is_serial, cancel_futures=True)

    def submit(self, function: Callable[..., T], *arguments: Any) -> Future[T]:
        def call() -> T:
            with jax.enable_x64(self._has_x64), without_nan_checks():
                return function(*arguments)

        return self._pool.submit(call)

    def compile(self, lowered: jax.stages.Lowered) -> Future[Callable[..., Any]]:
        return self.submit(
            lowered.compile if self._is_serial else partial(compile_for_threads, lowered)
        )

    def map(self, function: Callable[[Any], T], items: Iterable[Any]) -> Iterator[T]:
        """The results in order. Each thread takes the next item when it is free."""
        if self._is_serial:  # Nothing more is begun after a failure.
            yield from (self.submit(function, item).result() for item in items)
            return
        futures = [self.submit(function, item) for item in items][::-1]
        while futures:
            yield futures.pop().result()
