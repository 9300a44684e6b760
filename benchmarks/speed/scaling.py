"""How a batch's time depends on its size, on its slowest solve, and on its schedule."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxopt_course as jc
from benchmarks.report import megabytes, print_table, race
from benchmarks.speed.workloads import ASKED, rosenbrock


def growth(quick: bool) -> None:
    batch = jax.jit(jax.vmap(lambda x0: jc.minimize(jc.problems.rosenbrock, x0, tol=ASKED)))
    counts = (4096, 40_960) if quick else (4096, 40_960, 409_600)
    starts = {count: rosenbrock(2, count).items for count in counts}
    programs = {count: batch.lower(starts[count]).compile() for count in counts}
    results = race({f"{n:,}": partial(programs[n], starts[n]) for n in counts})
    rows = [
        [name, f"{1e6 * seconds / n:.2f}", f"{1e6 * megabytes(programs[n]) / n:.0f}"]
        for n, (name, (seconds, _)) in zip(counts, results.items(), strict=True)
    ]
    print_table(["Starts of rosenbrock-2", "µs for each", "Bytes for each"], rows)


def straggler(quick: bool) -> None:
    """One start of many is moved far up the side of the valley."""

    def solve(x0: Array) -> Array:
        return jc.minimize(jc.problems.rosenbrock, x0, tol=ASKED).nfev

    batch, rows = jax.jit(jax.vmap(solve)), []
    for unknowns in (2,) if quick else (2, 50):
        usual = rosenbrock(unknowns, 4096 if unknowns == 2 else 1024).items
        slow = usual.at[0].set(1e4)
        runs = race({"usual": partial(batch, usual), "slow": partial(batch, slow)})
        (before, _), (after, counts) = runs.values()
        longer = counts[0] / np.median(counts)
        rows.append([unknowns, f"{len(usual):,}", f"{longer:.0f}", f"{after / before:.2f}"])
    print_table(
        ["Unknowns", "Starts", "Slow start's work / median", "Time with it / without"], rows
    )


def sweep(quick: bool) -> None:
    """Each cell is the time in plain lockstep over the time on the library's own schedule."""

    def cost(x: Array) -> Array:
        return jnp.sum(jnp.sqrt(1 + (x - 1) ** 2) + x**2) + jnp.sum((x[1:] - x[:-1]) ** 4) / 8

    def chosen(x0: Array) -> Array:
        return jc.minimize(cost, x0, tol=ASKED).x

    def lockstep(x0: Array) -> Array:
        task = jc.minimize.prepare(cost, x0, tol=ASKED)
        return task.plan.loop(task.problem, task.limits).solve(x0).best.x

    def cell(unknowns: int, count: int) -> str:
        starts = jnp.asarray(np.random.default_rng(0).uniform(-1, 1, (count, unknowns)))
        runs = {f.__name__: partial(jax.jit(jax.vmap(f)), starts) for f in (chosen, lockstep)}
        times = race(runs, rounds=int(np.clip(300_000 // starts.size, 1, 30)))
        return f"{times['lockstep'][0] / times['chosen'][0]:.2f}"

    sizes, counts = ((10,), (1, 256)) if quick else ((1, 10, 30, 100, 1000), (1, 16, 256, 4096))
    rows = [[unknowns, *(cell(unknowns, count) for count in counts)] for unknowns in sizes]
    print_table(["Lockstep / chosen: unknowns", *(f"{count:,} starts" for count in counts)], rows)
