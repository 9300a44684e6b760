"""An optax optimiser in a plain loop, with none of this library's checks to slow it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.tracing.flatten import PyTree


class End(NamedTuple):
    x: PyTree
    steps: Array
    evaluations: Array


class _Iterate(NamedTuple):
    end: End
    state: PyTree  # The optimiser's own.
    value: Array
    gradient: PyTree
    is_stuck: Array


def run_optax(
    optimiser: Any, cost: Callable[[PyTree], Array], tol: Any, x0: PyTree, max_steps: Any
) -> End:
    """It stops at a gradient within `tol`, at a NaN, or when a line search cannot move."""
    import optax  # Here, because it is slow to import and most solves do not need it.

    update = optax.with_extra_args_support(optimiser).update

    def kept(state: PyTree, name: str) -> Any:
        found = optax.tree.get_all_with_path(state, name)
        return found[-1][1] if found else None

    def step(now: _Iterate) -> _Iterate:
        (x, steps, evaluations), state, value, gradient, _ = now
        downhill = jax.tree.map(jnp.conj, gradient)
        change, state = update(downhill, state, x, value=value, grad=gradient, value_fn=cost)
        moved = optax.apply_updates(x, change)
        trials = kept(state, "num_linesearch_steps")
        is_stuck = trials is not None and _largest(jax.tree.map(jnp.subtract, moved, x)) == 0
        # A line search has evaluated its last point, and optax advises reusing that.
        value, gradient = kept(state, "value"), kept(state, "grad")
        is_kept = trials is not None and value is not None and gradient is not None
        if not is_kept:
            value, gradient = jax.value_and_grad(cost)(moved)
        evaluations += jnp.int32(0 if trials is None else trials) + (not is_kept)
        end, value = End(moved, steps + 1, evaluations), value.astype(now.value.dtype)
        return _Iterate(end, state, value, gradient, jnp.bool(is_stuck))

    def goes_on(now: _Iterate) -> Array:
        return (_largest(now.gradient) > tol) & (now.end.steps < max_steps) & ~now.is_stuck

    value, gradient = jax.value_and_grad(cost)(x0)
    end = End(x0, jnp.int32(0), jnp.int32(1))
    first = _Iterate(end, optimiser.init(x0), value, gradient, jnp.bool(False))
    return lax.while_loop(goes_on, step, first).end


def _largest(tree: PyTree) -> Array:
    return jnp.max(jnp.stack([jnp.max(jnp.abs(v), initial=0) for v in jax.tree.leaves(tree)]))
