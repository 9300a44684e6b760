"""Timing, and printing a benchmark's tables and the machine that they came from."""

import os
import platform
from collections.abc import Callable, Iterable, Mapping, Sequence
from importlib.metadata import version
from typing import Any

import jax
import numpy as np

from jaxopt_course.comparing import timing


def race(runs: Mapping[str, Callable[[], Any]], rounds: int = 3) -> dict[str, tuple[float, Any]]:
    """Each run's best warm time in seconds, over interleaved rounds, and its answer."""
    answers = {name: jax.block_until_ready(run()) for name, run in runs.items()}
    best = timing.race(runs, rounds, turn=0)
    return {name: (best[name], answers[name]) for name in runs}


def for_scipy(function: Callable[..., Any]) -> Callable[..., np.ndarray]:
    compiled = jax.jit(function)
    return lambda *arguments: np.array(compiled(*arguments))


def megabytes(program: jax.stages.Compiled) -> float:
    sizes = program.memory_analysis()
    return (
        sizes.argument_size_in_bytes + sizes.output_size_in_bytes + sizes.temp_size_in_bytes
    ) / 1e6


def print_setting(*packages: str) -> None:
    versions = ", ".join(f"{name} {version(name)}" for name in ("jax", *packages))
    device = jax.devices()[0].device_kind
    print(f"Python {platform.python_version()}, {versions}; {device}, {os.cpu_count()} CPU cores")


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """A Markdown table that also lines up in a terminal."""
    cells = [list(header), *([str(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    print()
    for row in cells:
        print("| " + " | ".join(c.ljust(w) for c, w in zip(row, widths, strict=True)) + " |")
    print(flush=True)
