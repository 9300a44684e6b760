"""`multistart` under `jit` on one CPU device and on two, each in a process of its own.

python -m benchmarks.devices
"""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np

import jaxopt_course as jc
from benchmarks.report import megabytes, print_setting, print_table, race

STARTS, UNKNOWNS, ROUNDS = 40_960, 10, 4


def measure(devices: int) -> tuple[float, int]:
    jax.config.update("jax_num_cpu_devices", devices)
    jax.config.update("jax_enable_x64", True)
    starts = np.random.default_rng(0).uniform(-2, 2, (STARTS, UNKNOWNS))
    solve = jax.jit(lambda starts: jc.multistart(jc.problems.rosenbrock, starts))
    seconds, best = race({"": lambda: solve(starts)})[""]
    return seconds, int(best.runs.success.sum())


def memory(count: int) -> str:
    """What XLA reserves for so many starts, the starts and the results included."""
    starts = jax.ShapeDtypeStruct((count, UNKNOWNS), float)
    program = jax.jit(lambda x: jc.multistart(jc.problems.rosenbrock, x)).lower(starts).compile()
    scratch = program.memory_analysis().temp_size_in_bytes / 1e6
    return f"{count:,} starts: {megabytes(program):.0f} MB, of which {scratch:.0f} MB is scratch"


def main() -> None:
    print_setting()
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        rounds = list(pool.map(measure, [1, 2] * ROUNDS))
    runs = {1: min(rounds[::2]), 2: min(rounds[1::2])}
    rows = [[n, f"{t:.2f}", f"{runs[1][0] / t:.2f}", solved] for n, (t, solved) in runs.items()]
    print_table(["Devices", "Time (s)", "Speed-up", f"Converged of {STARTS:,}"], rows)
    jax.config.update("jax_enable_x64", True)
    print(memory(10**6))


if __name__ == "__main__":
    main()
