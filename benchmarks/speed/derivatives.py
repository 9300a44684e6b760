"""The gradient of a batch of solves with respect to their `args`, beside Optimistix."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jax import Array, lax

import jaxopt_course as jc
from benchmarks.report import print_table, race
from benchmarks.speed.workloads import ASKED, MAX_STEPS


def cost(x: Array, a: Array) -> Array:
    """Rosenbrock's function, with its minimum at (a, a²)."""
    return (a - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2


def ours(x0: Array, a: Array) -> Array:
    return jc.minimize(cost, x0, (a,), tol=ASKED).x


def theirs(x0: Array, a: Array) -> Array:
    solver = optimistix.BFGS(rtol=1e-8, atol=1e-8)
    return optimistix.minimise(cost, solver, x0, a, max_steps=MAX_STEPS, throw=False).value


def compare(quick: bool) -> None:
    count, generator = 256 if quick else 4096, np.random.default_rng(0)
    starts = jnp.asarray(generator.uniform(-2, 2, (count, 2)))
    a = jnp.asarray(generator.uniform(0.5, 1.5, count))

    def gradient(batch: Callable[[Array, Array], Array]) -> Callable[[], Array]:
        return partial(jax.jit(jax.grad(lambda a, starts: batch(starts, a).sum())), a, starts)

    results = race(
        {
            "jaxopt_course, vmap": gradient(jax.vmap(ours)),
            "Optimistix, vmap": gradient(jax.vmap(theirs)),
            "Optimistix, lax.map": gradient(lambda *both: lax.map(lambda p: theirs(*p), both)),
        },
        rounds=5,
    )
    unit = results["jaxopt_course, vmap"][0]
    rows = [
        [name, f"{1e3 * t:,.1f}", f"{t / unit:.1f}", f"{abs(slopes - 1 - 2 * a).max():.0e}"]
        for name, (t, slopes) in results.items()
    ]
    print_table([f"Gradient of {count:,} solves", "Time (ms)", "Ratio", "Largest error"], rows)
