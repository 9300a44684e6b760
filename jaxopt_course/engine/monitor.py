"""Showing a running solve to the host: the user's callback, and the progress bar."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial
from types import BuiltinMethodType, MethodType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_course.core.host import call_host, tell_host
from jaxopt_course.core.loop import STOP
from jaxopt_course.core.point import Point
from jaxopt_course.core.problem import Problem
from jaxopt_course.engine.progress import Bar
from jaxopt_course.tracing.equality import Identity
from jaxopt_course.tracing.flatten import PyTree

# A batch with a progress bar runs in about this many pieces.
PIECES = 20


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

    def __bool__(self) -> bool:
        return self.callback is not None or self.bar is not None

    @property
    def key(self) -> Hashable:
        """Two callbacks that look alike may write to different places, so identity decides."""
        is_method = isinstance(self.callback, MethodType | BuiltinMethodType)
        return self.callback if is_method else Identity(self.callback), self.bar is not None

    def show(self, problem: Problem, point: Point, nit: Array, due: Array) -> Array:
        # JAX refuses an `io_callback` inside a derivative rule. The loop goes on only with the
        # answer of this one, so it is neither dropped nor reordered.
        seen = self._seen(problem, point, nit, True, False)
        call = partial(call_host, self._on_host, due, *seen)
        return lax.cond((nit >= due) & (due != STOP), call, lambda: due)

    def show_last(self, problem: Problem, point: Point, nit: Array, due: Array) -> None:
        is_new = (nit >= due) & (due != STOP)
        tell_host(self._on_host, *self._seen(problem, point, nit, is_new, True))

    def _seen(self, problem: Problem, point: Point, *scalars: Any) -> tuple[Any, ...]:
        x = None if self.callback is None else problem.unflatten(point.x)
        return x, point.value, point.optimality, *scalars

    def _on_host(self, x: PyTree, *scalars: Any) -> np.int32:
        fun, optimality, nit, is_new, is_last = (np.asarray(a).item() for a in scalars)
        wait = 1 if self.bar is None else self.bar.show_step(nit, fun, optimality, is_last)
        if self.callback is None:
            return np.int32(min(nit + wait, np.iinfo(np.int32).max))
        try:
            step = Step(jax.tree.map(np.array, x), fun, optimality, nit)
            answer = is_new and nit > 0 and self.callback(step)
        except StopIteration:
            answer = True
        # A count, such as `file.write` returns, is no request to stop.
        is_flag = isinstance(answer, bool) or getattr(answer, "dtype", None) == np.bool
        return np.int32(STOP if is_flag and answer else nit + 1)


def piece_size(solves: int, monitor: Monitor) -> int:
    """A last piece is filled up with repeats, which a callback must not see."""
    return -(-solves // PIECES) if monitor.callback is None else 1


def count_piece(
    bar: Bar, solves: int, devices: int, device: Any, piece: Array, pieces: int, *figures: Array
) -> None:
    """Move the bar of a batch on. The figures are the costs and optimalities of one piece."""
    best = jnp.argmin(jnp.where(jnp.isnan(figures[0]), jnp.inf, figures[0]))

    def on_host(*scalars: Any) -> None:
        bar.show_piece(solves, pieces, devices, *(np.asarray(a).item() for a in scalars))

    tell_host(on_host, device, piece, *(figure[best] for figure in figures))
