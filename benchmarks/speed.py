"""Many small solves at once, beside optax, Optimistix and SciPy.

    python -m benchmarks.speed [--quick] [--workloads peaks ...]

All solvers run in this one process, in turn, round after round, and the best round counts. Run
it with nothing else running, and trust the ratios more than the times.
"""

import argparse
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array, lax

import jaxopt_course as jc
from benchmarks import peers
from benchmarks.report import print_setting, print_table, timed
from benchmarks.workloads import ASKED, WORKLOADS, Workload

MAX_STEPS = 5_000
ADAM_MAX_STEPS = 20_000
LEARNING_RATES = (1e-3, 3e-3, 1e-2, 3e-2, 1e-1, 3e-1)
# SciPy and Adam are slow, so they get this many problems and their times are scaled up.
SAMPLE = 128

One = Callable[[Array], Array]


@dataclass
class Entry:
    name: str
    schedule: str
    run: Callable[[], Array]
    compile_time: float | None = None
    scale: float = 1
    times: list[float] = field(default_factory=list)


def compiled(name: str, schedule: str, one: One, items: Array, total: int) -> Entry:
    batch = jax.vmap(one) if schedule == "vmap" else partial(lax.map, one)
    began = time.perf_counter()
    program = jax.jit(batch).lower(items).compile()
    elapsed = time.perf_counter() - began
    return Entry(name, schedule, partial(program, items), elapsed, total / len(items))


def ours(work: Workload, tol: float | None) -> One:
    if work.residuals:
        return lambda item: jc.least_squares(work.residuals, work.start(item), (item,), tol=tol).x
    return lambda item: jc.minimize(work.cost, work.start(item), (item,), tol=tol).x


def peer(work: Workload, make: Callable[..., peers.Solver], fun: Callable, *settings: float) -> One:
    return lambda item: make(lambda x: fun(x, item), *settings)(jnp.asarray(work.start(item)))[0]


def tuned_adam(work: Workload) -> tuple[str, One]:
    """The learning rate that solves the most of a sample, and then the quickest such."""

    def with_rate(rate: float) -> One:
        return peer(work, peers.optax_adam, work.cost, rate, ASKED, ADAM_MAX_STEPS)

    items = work.items[: SAMPLE // 4]
    run = jax.jit(lambda rate: jax.vmap(with_rate(rate))(items))
    answers = {rate: run(rate) for rate in LEARNING_RATES}
    lowest = jnp.min(jnp.stack([jax.vmap(work.cost)(x, items) for x in answers.values()]), axis=0)

    def rank(rate: float) -> tuple[int, float]:
        return -int(work.solved(answers[rate], lowest).sum()), timed(partial(run, rate))

    rate = min(LEARNING_RATES, key=rank)
    return f"optax Adam ({rate:g})", with_rate(rate)


def scipy_loop(work: Workload) -> Entry:
    """A Python loop, given compiled derivatives."""
    if work.residuals:
        name, solve, settings = "SciPy lm", scipy.optimize.least_squares, {"method": "lm"}
        fun, derivative = jax.jit(work.residuals), jax.jit(jax.jacfwd(work.residuals))
    else:
        name, solve = "SciPy BFGS", scipy.optimize.minimize
        settings = {"method": "BFGS", "options": {"gtol": ASKED}}
        fun, derivative = jax.jit(work.cost), jax.jit(jax.grad(work.cost))

    def one(item: np.ndarray) -> np.ndarray:
        f, jac = (lambda x, g=g: np.array(g(x, item)) for g in (fun, derivative))
        return solve(f, work.start(item), jac=jac, **settings).x

    items = np.asarray(work.items[:SAMPLE])
    scale = len(work.items) / len(items)
    return Entry(name, "loop", lambda: np.stack([one(item) for item in items]), scale=scale)


def entries(work: Workload) -> list[Entry]:
    total = len(work.items)
    rivals = {"optax L-BFGS": peer(work, peers.optax_lbfgs, work.cost, ASKED, MAX_STEPS)}
    if work.residuals:
        rivals["Optimistix LM"] = peer(work, peers.optimistix_lm, work.residuals, ASKED, MAX_STEPS)
    else:  # It tests the step and not the gradient, and this setting gives the same accuracy.
        rivals["Optimistix BFGS"] = peer(work, peers.optimistix_bfgs, work.cost, 1e-8, MAX_STEPS)
    adam_name, adam = tuned_adam(work)  # This also warms up the compiler.
    schedules = ("vmap", "lax.map")
    return [
        compiled(f"jaxopt_course, tol={ASKED:g}", "vmap", ours(work, ASKED), work.items, total),
        compiled("jaxopt_course, no tol", "vmap", ours(work, None), work.items, total),
        *(compiled(n, s, one, work.items, total) for n, one in rivals.items() for s in schedules),
        *(compiled(adam_name, s, adam, work.items[:SAMPLE], total) for s in schedules),
        scipy_loop(work),
    ]


def compare(name: str, work: Workload, rounds: int) -> None:
    field = entries(work)
    answers = [jnp.asarray(entry.run()) for entry in field]
    for _ in range(rounds):
        for entry in field:
            entry.times.append(timed(entry.run) * entry.scale)

    costs = [jax.vmap(work.cost)(x, work.items) for x in answers if len(x) == len(work.items)]
    lowest = jnp.nanmin(jnp.stack(costs), axis=0)
    rows = [
        [
            entry.name,
            entry.schedule + (", scaled" if entry.scale != 1 else ""),
            f"{1e3 * min(entry.times):,.1f}",
            f"{min(entry.times) / min(field[0].times):,.1f}",
            f"{int(work.solved(x, lowest).sum())} of {len(x)}",
            "" if entry.compile_time is None else f"{entry.compile_time:.1f}",
        ]
        for entry, x in zip(field, answers, strict=True)
    ]
    print_table([name, "Schedule", "Time (ms)", "Ratio", "Solved", "Compile (s)"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="256 problems and one round")
    parser.add_argument("--workloads", nargs="+", default=list(WORKLOADS), choices=WORKLOADS)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print_setting("optax", "optimistix", "scipy")
    count, rounds = (256, 1) if options.quick else (4096, 3)
    for name in options.workloads:
        compare(name, WORKLOADS[name](count), rounds)


if __name__ == "__main__":
    main()
