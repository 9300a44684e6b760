"""Random costs through the library's fast paths, single and batched, beside plain JAX.

    python -m benchmarks.differential [--first SEED] [--count N] [--whole-every N] [--seconds S]

The costs run in a child process with the compiler's default settings, so that an abort is counted.
Plain JAX runs them one operation at a time. Most take two fixed gradient steps, which compiles
quickly and passes through all of the tracing, rewriting and batching. Some are solved whole by
`minimize`, `least_squares` or `root`, whose values and `aux` must be plain JAX's at the answer.
"""

import argparse
import gc
import os
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter
from pathlib import Path
from subprocess import PIPE
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxopt_course as jc
from benchmarks.random_costs import RandomCost
from jaxopt_course.core.method import Criterion
from jaxopt_course.core.status import Reason

RATE, STEPS = 0.25, 2
# A child is replaced after this many costs, since JAX keeps what the plain side compiles.
PER_CHILD = 60
MISCOMPILED = "plain jax.jit is wrong too"


@dataclass(frozen=True)
class NoVerdict(Criterion):
    def init(self, problem: Any, x0: Array) -> None:
        return None

    def begin(self, *_: Any) -> tuple[None, Array]:
        return None, jnp.int32(Reason.RUNNING)

    observe = begin


@dataclass(frozen=True)
class FixedSteps(jc.Method):
    def init(self, problem: Any, start: Any) -> jc.State:
        return jc.State(start, start.x - RATE * start.gradient)

    def step(self, problem: Any, state: jc.State, trial: Any) -> jc.State:
        return jc.State(trial, trial.x - RATE * trial.gradient, True)


def by_fixed_steps(cost: RandomCost, x0: Array) -> Any:
    task = jc.minimize.prepare(cost, x0, method=FixedSteps(), max_steps=STEPS, has_aux=True)
    found = task._replace(plan=replace(task.plan, criterion=NoVerdict()).shared(task.problem)).run()
    return found.x, found.fun, found.aux


def plain_steps(cost: Callable[[Array], Any], x: Array) -> Any:
    for _ in range(STEPS):
        x = x - RATE * jax.grad(cost, has_aux=True)(x)[0]
    return x, *cost(x)


def solved_whole(solve: Callable[..., jc.Result], cost: RandomCost, x0: Array) -> Any:
    found = solve(cost if solve is jc.minimize else cost.residuals, x0, has_aux=True)
    return found.x, found.fun**2 / 2 if solve is jc.root else found.fun, found.aux


def check(seed: int, whole_every: int) -> str:
    """On odd seeds the batch has other constants, and so takes the path with its numbers lifted."""
    single, batched = RandomCost(seed), RandomCost(seed, seed % 2)
    starts = np.random.default_rng(seed).uniform(-1, 1, (2, single.size)).astype(single.dtype)
    ours: Callable[..., Any] = by_fixed_steps
    if is_whole := seed % whole_every == 0:
        solve = (jc.minimize, jc.least_squares, jc.root)[seed // whole_every % 3]
        ours = partial(solved_whole, solve)
    batch = jax.device_get(jax.jit(jax.vmap(partial(ours, batched)))(starts))
    found = [ours(single, starts[0]), *(jax.tree.map(itemgetter(i), batch) for i in (0, 1))]

    def plain(cost: Callable[[Array], Any], x0: Array, x: Array) -> Any:
        return (x, *cost(x)) if is_whole else plain_steps(cost, x0)

    def agree(*both: Any) -> bool:
        slack = 2000 * np.finfo(single.dtype).eps
        return jax.tree.all(jax.tree.map(partial(np.allclose, rtol=slack, atol=slack), *both))

    for cost, x0, got in zip((single, batched, batched), starts[[0, 0, 1]], found, strict=True):
        points = jnp.asarray(x0), jnp.asarray(got[0])
        with jax.disable_jit():
            expected = plain(cost, *points)
        if not agree(got, expected):
            is_sound = agree(jax.jit(partial(plain, cost))(*points), expected)
            return f"{got} in place of {expected}" if is_sound else MISCOMPILED
    return "ok"


def child(seeds: range, whole_every: int) -> None:
    jax.config.update("jax_enable_x64", True)
    gc.set_threshold(100_000)  # Traces are many small objects that live long.
    for seed in seeds:
        try:
            outcome = check(seed, whole_every)
        except Exception as error:
            outcome = repr(error)
        print(" ".join(outcome.split())[:400], flush=True)


def run(first: int, count: int, whole_every: int, seconds: float = np.inf) -> dict[int, str]:
    """The outcome for each seed that there was time for: "ok", or what went wrong."""
    outcomes: dict[int, str] = {}
    settings = {k: v for k, v in os.environ.items() if not k.startswith(("XLA_", "JAX"))}
    deadline = time.monotonic() + seconds

    def record(outcome: str) -> None:
        seed = first + len(outcomes)
        outcomes[seed] = outcome
        if outcome != "ok" or len(outcomes) % 50 == 0:
            print(seed, RandomCost(seed).names, outcome, flush=True)

    while len(outcomes) < count:
        start, size = first + len(outcomes), min(count - len(outcomes), PER_CHILD)
        options = f"--child --first {start} --count {size} --whole-every {whole_every}"
        command = [sys.executable, "-m", "benchmarks.differential", *options.split()]
        root = Path(__file__).parents[1]
        with subprocess.Popen(command, env=settings, cwd=root, stdout=PIPE, text=True) as process:
            for line in process.stdout or ():
                record(line.strip())
                if time.monotonic() > deadline:
                    process.kill()
                    return outcomes
        if process.returncode:
            record("the process died")
    return outcomes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=2000)
    parser.add_argument("--whole-every", type=int, default=25)
    parser.add_argument("--seconds", type=float, default=np.inf, help="stop after this long")
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        return child(range(options.first, options.first + options.count), options.whole_every)
    outcomes = run(options.first, options.count, options.whole_every, options.seconds)
    faults = [outcome for outcome in outcomes.values() if outcome not in ("ok", MISCOMPILED)]
    print(f"JAX {jax.__version__}: {len(outcomes)} costs, {len(faults)} faults")
    sys.exit(bool(faults))


if __name__ == "__main__":
    main()
