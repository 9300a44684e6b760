"""What a solve tells the direct call of a batch that encloses it.

The batch's function may return any part of a `Result`, or none. So each solve in it reports, on the
side, whether it needs the rescue that was left out. A solve inside a loop, a `jit` or a derivative
within that function cannot report, and keeps its rescue.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from jax import Array
from jax.extend.core import get_opaque_trace_state


@dataclass
class Reports:
    defers: bool  # Whether the solves are to leave out their rescues.
    trace: Any = field(default_factory=get_opaque_trace_state)
    need_rescue: list[Array] = field(default_factory=list)
    wants_bar: bool = False  # The batch shows one progress bar, in place of one for each solve.


_enclosing: ContextVar[Reports | None] = ContextVar("enclosing", default=None)


@contextmanager
def collecting_reports(defers: bool) -> Iterator[Reports]:
    token = _enclosing.set(reports := Reports(defers))
    try:
        yield reports
    finally:
        _enclosing.reset(token)


def enclosing_reports() -> Reports | None:
    """Those that a solve which is traced now may add to."""
    reports = _enclosing.get()
    return reports if reports and reports.trace == get_opaque_trace_state() else None
