"""Find all four minima of Himmelblau's function from a thousand starts, beside optax."""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import jaxopt_course as jc

TOL = 1e-3  # On the gradient. JAX computes in float32 unless it is told otherwise.


def himmelblau(point: Array) -> Array:
    x, y = point
    return (x**2 + y - 11) ** 2 + (x + y**2 - 7) ** 2


def with_jaxopt_course(x0: Array) -> Array:
    return jc.minimize(himmelblau, x0, tol=TOL).x


def with_optax(x0: Array) -> Array:
    optimiser = optax.lbfgs()
    evaluate = optax.value_and_grad_from_state(himmelblau)

    def step(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        x, state = carry
        value, grad = evaluate(x, state=state)
        update, state = optimiser.update(
            grad, state, x, value=value, grad=grad, value_fn=himmelblau
        )
        return x + update, state

    def unfinished(carry: tuple[Array, Any]) -> Array:
        count, grad = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
        return (count == 0) | ((count < 200) & (jnp.max(jnp.abs(grad)) > TOL))

    return jax.lax.while_loop(unfinished, step, (x0, optimiser.init(x0)))[0]


def run(name: str, solve: Callable[[Array], Array], starts: Array) -> np.ndarray:
    solve_all = jax.jit(jax.vmap(solve))
    ends = np.asarray(solve_all(starts))  # The first call compiles.
    times = []
    for _ in range(5):
        began = time.perf_counter()
        solve_all(starts).block_until_ready()
        times.append(time.perf_counter() - began)
    solved = int(np.sum(jax.vmap(himmelblau)(ends) < 1e-6))
    print(f"{name:<14}{1e3 * min(times):6.1f} ms, {solved} of {len(starts)} starts at a minimum")
    return ends


starts = jax.random.uniform(jax.random.key(0), (1000, 2), minval=-5, maxval=5)
ends = run("jaxopt_course", with_jaxopt_course, starts)
run("optax L-BFGS", with_optax, starts)

minima, counts = np.unique(ends.round(2), axis=0, return_counts=True)
for (x, y), count in zip(minima, counts, strict=True):
    print(f"minimum at ({x:5.2f}, {y:5.2f}), reached from {count} starts")
