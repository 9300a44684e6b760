"""The schedule for solves that have a callback, a time limit or a progress bar.

In lockstep a finished solve goes on taking trips, which a callback must not see, so those solves
run in turn. A bar for every solve would be unreadable, so a batch has one, which counts solves.
"""

from itertools import compress
from typing import Any

from jax import Array

from jaxopt_course.core.loop import Run
from jaxopt_course.engine.batching.chunks import Leaves, in_chunks
from jaxopt_course.engine.batching.schedule import (
    Mapped,
    Schedule,
    best_schedule,
    filled,
    one_at_a_time,
    scheduled,
)
from jaxopt_course.engine.monitor import Monitor, count_piece, piece_size
from jaxopt_course.tracing.jaxprs import Program


def watched_schedule(alone: Program, without_bar: Program, monitor: Monitor) -> Schedule:
    """The two programs are the same loop, with the whole monitor and without its bar."""
    quiet = one_at_a_time(without_bar) if monitor.is_serial else best_schedule(without_bar)
    bar = monitor.bar

    def schedule(mapped: Mapped, leaves: Leaves) -> Any:
        lanes = list(compress(leaves, mapped))
        if not lanes:
            return alone.on(leaves)
        if bar is None or not len(lanes[0]):
            return quiet(mapped, leaves)

        def report(piece: Array, pieces: int, runs: Run) -> None:
            figures = runs.best.value, runs.best.optimality
            count_piece(bar, len(lanes[0]), 1, 0, piece, pieces, *figures)

        def one(lane: Leaves) -> Any:
            return scheduled(quiet, filled(mapped, leaves, lane))

        return in_chunks(one, piece_size(len(lanes[0]), monitor), lanes, report)

    return schedule
