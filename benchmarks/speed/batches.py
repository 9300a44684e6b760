"""Many small solves at once."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array, lax
from jax.flatten_util import ravel_pytree

import jaxopt_course as jc
from benchmarks import peers
from benchmarks.report import for_scipy, print_table, timed
from benchmarks.speed.workloads import ASKED, MAX_STEPS, WORKLOADS, Workload

ADAM_MAX_STEPS = 20_000
LEARNING_RATES = (1e-3, 3e-3, 1e-2, 3e-2, 1e-1, 3e-1)
# SciPy and Adam are slow, so they get this many problems and their times are scaled up.
SAMPLE = 128
# A solver that takes more seconds than this is timed in only one of the rounds.
ROUNDS, SLOW = 5, 3
# In each round, a solver runs again until this many seconds have passed.
TURN = 0.2
# These get every rival. The rest get the two that can keep up.
HEADLINE = "rosenbrock-2", "rosenbrock-10", "peaks"
OTHER_METHODS = "newton", "cg", "steepest-descent"

SCHEDULES = "vmap", "lax.map"

One = Callable[[Array], Array]


@dataclass
class Entry:
    name: str
    schedule: str
    run: Callable[[], Array]
    compile_time: float | None = None
    scale: float = 1
    times: list[float] = field(default_factory=list)

    @property
    def is_rival(self) -> bool:
        return self.scale == 1 and not self.name.startswith("jaxopt_course")


def compiled(name: str, schedule: str, one: One, items: Array, total: int) -> Entry:
    batch = jax.vmap(one) if schedule == "vmap" else partial(lax.map, one)
    began = time.perf_counter()
    program = jax.jit(batch).lower(items).compile()
    elapsed = time.perf_counter() - began
    return Entry(name, schedule, partial(program, items), elapsed, total / len(items))


def on_all_cores(name: str, one: One, items: Array) -> Entry:
    """Its time to compile is that of its first call, and so includes one run."""
    run = partial(jc.batched(one), items)
    return Entry(name, "jc.batched", run, timed(run))


def ours(work: Workload, tol: float | None, method: str | None = None) -> One:
    solve, fun = (jc.least_squares, work.residuals) if work.residuals else (jc.minimize, work.cost)
    return lambda item: flat(solve(fun, work.start(item), (item,), method=method, tol=tol).x)


def peer(work: Workload, make: Callable[..., peers.Solver], fun: Callable, *settings: float) -> One:
    def one(item: Array) -> Array:
        start = jax.tree.map(jnp.asarray, work.start(item))
        return flat(make(lambda x: fun(x, item), *settings)(start)[0])

    return one


def flat(x: Any) -> Array:
    return ravel_pytree(x)[0]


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
        fun, derivative = map(for_scipy, (work.residuals, jax.jacfwd(work.residuals)))
    else:
        name, solve = "SciPy BFGS", scipy.optimize.minimize
        settings = {"method": "BFGS", "options": {"gtol": ASKED}}
        fun, derivative = map(for_scipy, (work.cost, jax.grad(work.cost)))

    def one(item: np.ndarray) -> np.ndarray:
        return solve(fun, work.start(item), args=(item,), jac=derivative, **settings).x

    items = np.asarray(work.items[:SAMPLE])
    scale = len(work.items) / len(items)
    return Entry(name, "loop", lambda: np.stack([one(item) for item in items]), scale=scale)


def entries(name: str, work: Workload, quick: bool) -> Iterator[Entry]:
    def entry(name: str, one: One, schedule: str = "vmap", count: int | None = None) -> Entry:
        return compiled(name, schedule, one, work.items[:count], len(work.items))

    rivals = {"optax L-BFGS": peer(work, peers.optax_lbfgs, work.cost, ASKED, MAX_STEPS)}
    if work.residuals:
        rivals["Optimistix LM"] = peer(work, peers.optimistix_lm, work.residuals, ASKED, MAX_STEPS)
    else:  # It tests the step and not the gradient, and this setting gives the same accuracy.
        rivals["Optimistix BFGS"] = peer(work, peers.optimistix_bfgs, work.cost, 1e-8, MAX_STEPS)
    jax.jit(jax.vmap(work.start))(work.items)  # The compiler's own start-up is nobody's time.
    yield entry(f"jaxopt_course, tol={ASKED:g}", ours(work, ASKED))
    yield on_all_cores(f"jaxopt_course, tol={ASKED:g}", ours(work, ASKED), work.items)
    yield from (entry(n, one, schedule) for n, one in rivals.items() for schedule in SCHEDULES)
    if name in HEADLINE and not quick:
        yield entry("jaxopt_course, no tol", ours(work, None))
        yield from (entry(*adam, s, SAMPLE) for adam in [tuned_adam(work)] for s in SCHEDULES)
        yield scipy_loop(work)
    if name == "rosenbrock-2" and not quick:
        yield from (entry(f"jaxopt_course, {m}", ours(work, ASKED, m)) for m in OTHER_METHODS)


def best_of_a_turn(run: Callable[[], Array]) -> float:
    times = [timed(run)]
    while sum(times) < TURN:
        times.append(timed(run))
    return min(times)


def compare(name: str, count: int, quick: bool) -> list[Entry]:
    work = WORKLOADS[name](count)
    field = list(entries(name, work, quick))
    answers = [jnp.asarray(entry.run()).block_until_ready() for entry in field]
    for round_ in range(ROUNDS):
        for entry in field:
            if round_ == 0 or min(entry.times) < SLOW:
                entry.times.append(best_of_a_turn(entry.run) * entry.scale)

    costs = [jax.vmap(work.flat_cost)(x, work.items) for x in answers if len(x) == len(work.items)]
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
    return field


def summarise(fields: Mapping[str, Sequence[Entry]]) -> None:
    """How many times as fast as the best peer this library is, on each workload."""

    def ratios(field: Sequence[Entry]) -> list[float]:
        best = {
            s: min(min(e.times) for e in field if e.is_rival and e.schedule == s) for s in SCHEDULES
        }
        plain, batched = (min(entry.times) for entry in field[:2])
        return [best["vmap"] / plain, min(best.values()) / plain, min(best.values()) / batched]

    rows = {name: ratios(field) for name, field in fields.items()}
    rows["Geometric mean"] = list(np.exp(np.mean(np.log(list(rows.values())), axis=0)))
    print_table(
        ["Workload", "Both under vmap", "The peer on its best schedule", "That, and jc.batched"],
        [[name, *(f"{ratio:.2f}" for ratio in row)] for name, row in rows.items()],
    )
