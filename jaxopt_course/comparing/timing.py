"""The one way in which a solver is timed. Compiling is timed apart, and the rounds are interleaved.

A machine's speed drifts, so each rival takes a turn in every round, and its best time counts.
"""

import time
from collections.abc import Callable, Hashable, Mapping
from typing import Any, TypeVar

import jax

K = TypeVar("K", bound=Hashable)

ROUNDS = 5
# In its turn a solver runs again until the first number of seconds has passed. One that takes more
# than the second gets a single turn.
TURN, SLOW = 0.05, 2.0


def timed(run: Callable[[], object]) -> float:
    began = time.perf_counter()
    jax.block_until_ready(run())
    return time.perf_counter() - began


def compile_for(function: Callable[..., Any], *arguments: Any) -> tuple[Callable[..., Any], float]:
    """The compiled function, and the seconds that tracing and compiling it took."""
    began = time.perf_counter()
    program = jax.jit(function).lower(*arguments).compile()
    return program, time.perf_counter() - began


def race(
    runs: Mapping[K, Callable[[], object]], rounds: int = ROUNDS, turn: float = TURN
) -> dict[K, float]:
    """The best time in seconds of each run, which is compiled already."""
    best: dict[K, float] = {}
    for _ in range(rounds):
        for key, run in runs.items():
            if best.get(key, 0) < SLOW:
                times = [timed(run)]
                while sum(times) < turn:
                    times.append(timed(run))
                best[key] = min(*times, best.get(key, times[0]))
    return best
