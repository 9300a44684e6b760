"""Many small solves at once."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array
from jax.flatten_util import ravel_pytree

import jaxopt_course as jc
from benchmarks import peers
from benchmarks.report import for_scipy, print_table
from benchmarks.speed.workloads import ASKED, MAX_STEPS, WORKLOADS, Workload
from jaxopt_course.comparing.entrants import SCHEDULES
from jaxopt_course.comparing.timing import compile_for, race, timed

# SciPy is slow, so it gets this many problems and its time is scaled up.
SAMPLE = 128
# These get every rival. The rest get the two that can keep up.
HEADLINE = "rosenbrock-2", "rosenbrock-10", "peaks"

One = Callable[[Array], Array]


@dataclass
class Entry:
    name: str
    schedule: str
    run: Callable[[], Array]
    compile_time: float | None = None
    scale: float = 1
    seconds: float = np.nan

    @property
    def is_rival(self) -> bool:
        return self.scale == 1 and not self.name.startswith("jaxopt_course")


def compiled(name: str, schedule: str, one: One, items: Array) -> Entry:
    program, seconds = compile_for(SCHEDULES[schedule](one), items)
    return Entry(name, schedule, partial(program, items), seconds)


def on_all_cores(name: str, one: One, items: Array) -> Entry:
    """Its time to compile is that of its first call, and so includes one run."""
    run = partial(jc.batched(one), items)
    return Entry(name, "jc.batched", run, timed(run))


def ours(work: Workload, tol: float | None) -> One:
    solve, fun = (jc.least_squares, work.residuals) if work.residuals else (jc.minimize, work.cost)
    return lambda item: flat(solve(fun, work.start(item), (item,), tol=tol).x)


def peer(work: Workload, make: Callable[..., peers.Solver], fun: Callable, *settings: float) -> One:
    def one(item: Array) -> Array:
        start = jax.tree.map(jnp.asarray, work.start(item))
        return flat(make(lambda x: fun(x, item), *settings)(start)[0])

    return one


def flat(x: Any) -> Array:
    return ravel_pytree(x)[0]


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
    def entry(name: str, one: One, schedule: str = "vmap") -> Entry:
        return compiled(name, schedule, one, work.items)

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
        yield scipy_loop(work)


def compare(name: str, count: int, quick: bool) -> list[Entry]:
    work = WORKLOADS[name](count)
    field = list(entries(name, work, quick))
    answers = [jnp.asarray(entry.run()).block_until_ready() for entry in field]
    for i, seconds in race({i: entry.run for i, entry in enumerate(field)}).items():
        field[i].seconds = seconds * field[i].scale

    costs = [jax.vmap(work.flat_cost)(x, work.items) for x in answers if len(x) == len(work.items)]
    lowest = jnp.nanmin(jnp.stack(costs), axis=0)
    rows = [
        [
            entry.name,
            entry.schedule + (", scaled" if entry.scale != 1 else ""),
            f"{1e3 * entry.seconds:,.1f}",
            f"{entry.seconds / field[0].seconds:,.1f}",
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
            s: min(e.seconds for e in field if e.is_rival and e.schedule == s) for s in SCHEDULES
        }
        plain, batched = (entry.seconds for entry in field[:2])
        return [best["vmap"] / plain, min(best.values()) / plain, min(best.values()) / batched]

    rows = {name: ratios(field) for name, field in fields.items()}
    rows["Geometric mean"] = list(np.exp(np.mean(np.log(list(rows.values())), axis=0)))
    print_table(
        ["Workload", "Both under vmap", "The peer on its best schedule", "That, and jc.batched"],
        [[name, *(f"{ratio:.2f}" for ratio in row)] for name, row in rows.items()],
    )
