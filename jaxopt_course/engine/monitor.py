"""Showing a running solve to the host: the user's callback, the progress bar and the clock."""

import itertools
import time
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from types import BuiltinMethodType, MethodType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_course.core.loop import Limits, Viewing
from jaxopt_course.core.point import Point
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.status import Reason
from jaxopt_course.engine.batching.staging import with_keys, without_keys
from jaxopt_course.engine.interruption import CTRL_C
from jaxopt_course.engine.progress import INTERVAL, Bar
from jaxopt_course.tracing.equality import Identity
from jaxopt_course.tracing.flatten import PyTree
from jaxopt_course.tracing.host import call_host, tell_host
from jaxopt_course.tracing.recent import Recent

# A batch with a progress bar runs in about this many pieces.
PIECES = 20
# Steps, and the clock's milliseconds, are held in 32 bits. The clock wraps round after 24 days.
LARGEST_INTEGER = int(np.iinfo(np.int32).max)
MOST_CLOCKS = 1024

_clocks: Recent[int] = Recent(MOST_CLOCKS)  # When the first solve that read each one began.
_clock_numbers = itertools.count()


class Step(NamedTuple):
    """What a `callback` receives: an accepted point, in NumPy and Python values."""

    x: PyTree
    fun: float
    optimality: float
    nit: int


Callback = Callable[[Step], Any]


@dataclass(frozen=True, eq=False)
class Monitor:
    callback: Callback | None = None
    bar: Bar | None = None
    is_timed: bool = False

    def __bool__(self) -> bool:
        return self.is_serial or self.bar is not None

    @property
    def is_serial(self) -> bool:
        """Whether the solves of a batch must run one after another, each of them once."""
        return self.callback is not None or self.is_timed

    @property
    def key(self) -> Hashable:
        """Two callbacks that look alike may write to different places, so identity decides."""
        is_method = isinstance(self.callback, MethodType | BuiltinMethodType)
        callback = self.callback if is_method else Identity(self.callback)
        return callback, self.bar is not None, self.is_timed

    def show(
        self, problem: Problem, point: Point, nit: Array, viewing: Viewing, limits: Limits
    ) -> Viewing:
        def call() -> Viewing:
            # JAX refuses an `io_callback` inside a derivative rule. The loop goes on only with the
            # answer of this one, so it is neither dropped nor reordered.
            step = self._step(problem, point, nit)
            return Viewing(*call_host(self._on_step, jnp.stack(viewing), step, viewing, limits))

        return lax.cond(viewing.wants(nit), call, lambda: viewing)

    def show_last(self, problem: Problem, point: Point, nit: Array, viewing: Viewing) -> None:
        if self.callback is not None or self.bar is not None:
            tell_host(self._on_last, self._step(problem, point, nit), viewing.wants(nit))

    def _step(self, problem: Problem, point: Point, nit: Array) -> tuple[Any, ...]:
        x = problem.unflatten(point.x), without_keys(problem.function.passive)
        return None if self.callback is None else x, point.value, point.optimality, nit

    def _on_step(self, step: tuple[Any, ...], viewing: Viewing, limits: Limits) -> Viewing:
        nit, now = int(step[-1]), time.monotonic_ns() // 10**6 % LARGEST_INTEGER
        began = int(viewing.began) if viewing.due else now
        ends = self._display(step, is_new=True, is_last=False)
        elapsed = (now - began) % LARGEST_INTEGER / 1000
        first = began if limits.clock is None else _clocks.get(int(limits.clock), lambda: began)
        seconds, spent = limits.max_seconds, (now - first) % LARGEST_INTEGER / 1000
        cases = {
            Reason.INTERRUPTED: CTRL_C.asks_to_stop(),
            Reason.BY_CALLBACK: ends,
            Reason.OUT_OF_TIME: seconds is not None and spent >= seconds,
        }
        reason = next((reason for reason, holds in cases.items() if holds), Reason.RUNNING)
        # Without a callback, the next call is due after about one interval.
        rate = nit / max(elapsed, 1e-9) if self.callback is None else 0
        due = nit + max(min(int(INTERVAL * rate), nit), 1)
        return Viewing(*np.array([min(due, LARGEST_INTEGER), began, reason]))

    def _on_last(self, step: tuple[Any, ...], is_new: Any) -> None:
        self._display(step, bool(is_new), is_last=True)

    def _display(self, step: tuple[Any, ...], is_new: bool, is_last: bool) -> bool:
        """Show the step on the bar and to the callback, and return whether that asks to stop."""
        fun, optimality, nit = (np.asarray(a).item() for a in step[1:])
        if self.bar is not None:
            self.bar.show_step(nit, fun, optimality, is_last)
        if self.callback is None or not is_new or nit <= 0:
            return False
        x, passive = with_keys(jax.tree.map(np.array, step[0]))
        try:
            answer = self.callback(Step(passive.around(x) if passive else x, fun, optimality, nit))
        except StopIteration:
            return True
        # A count, such as `file.write` returns, is no request to stop.
        is_flag = isinstance(answer, bool) or getattr(answer, "dtype", None) == np.bool
        return is_flag and bool(answer)


@jax.jit
def new_clock(starts: list[Array]) -> Array:
    """A number for `Limits.clock`, which is new whenever the program runs, and for each batch."""
    return call_host(lambda _: next(_clock_numbers) % LARGEST_INTEGER, jnp.int32(0), starts)


def piece_size(solves: int, monitor: Monitor) -> int:
    """A last piece is filled up with repeats, which a callback must not see."""
    return 1 if monitor.is_serial else -(-solves // PIECES)


def count_piece(
    bar: Bar, solves: int, devices: int, device: Any, piece: Array, pieces: int, *figures: Array
) -> None:
    """Move the bar of a batch on. The figures are the costs and optimalities of one piece."""
    best = jnp.argmin(jnp.where(jnp.isnan(figures[0]), jnp.inf, figures[0]))

    def on_host(*scalars: Any) -> None:
        bar.show_piece(solves, pieces, devices, *(np.asarray(a).item() for a in scalars))

    tell_host(on_host, device, piece, *(figure[best] for figure in figures))
