"""A branch that a batch in lockstep skips, unless one of its solves takes it."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxopt_course.tracing.jaxprs import Program

T = TypeVar("T")


def rarely(is_wanted: Array, rare: Callable[[], T], usual: T) -> T:
    """`rare() if is_wanted else usual`. Under `vmap`, a plain `lax.cond` would always run both."""
    program, captured = Program.trace(rare)

    def choose(is_wanted: Array, usual: T, constants: list[Array]) -> T:
        return lax.cond(is_wanted, lambda: program.on(constants), lambda: usual)

    def rule(size: int, is_mapped: list[Any], *arguments: Any) -> tuple[T, Any]:
        axes = jax.tree.map(lambda mapped: 0 if mapped else None, tuple(is_mapped))
        both, skip = (jax.vmap(f, axes, axis_size=size) for f in (choose, lambda _, b, __: b))
        results = lax.cond(jnp.any(arguments[0]), both, skip, *arguments)
        return results, jax.tree.map(lambda _: True, results)

    batchable = custom_vmap(choose)
    batchable.def_vmap(rule)
    return batchable(is_wanted, usual, list(map(jnp.asarray, program.constants(captured))))
