"""Leaving the rescue out of the solves in a batch, until one of them turns out to need it.

The batch's function may return any part of a `Result`, or none. So each solve in it reports, on the
side, whether its certificate has declined. A solve inside a loop, a `jit` or a derivative within
that function cannot report, and keeps its rescue.
"""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array
from jax.extend.core import get_opaque_trace_state

T = TypeVar("T")

_listening: ContextVar[tuple[Any, list[Array]] | None] = ContextVar("listening", default=None)


def with_rescues_deferred(function: Callable[[], T]) -> tuple[T, Array | None]:
    """Its result, and whether that is void for want of a rescue, or None if it never is."""
    reports: list[Array] = []
    token = _listening.set((get_opaque_trace_state(), reports))
    try:
        result = function()
    finally:
        _listening.reset(token)
    return result, jnp.any(jnp.stack(reports)) if reports else None


def deferred_reports() -> list[Array] | None:
    """The list to which a solve that is traced now may report, if there is one."""
    listener = _listening.get()
    return listener[1] if listener and listener[0] == get_opaque_trace_state() else None
