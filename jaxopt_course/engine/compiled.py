"""The compiled programs that are kept between calls."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax

from jaxopt_course.engine.tracing.recent import Recent

T = TypeVar("T")

MOST_COMPILED = 64

# JAX has its own references to a jitted function's executables, so it is told to let them go.
_compiled: Recent[Any] = Recent(MOST_COMPILED, on_drop=lambda jitted: jitted.clear_cache())


def compiled(key: Hashable, function: Callable[..., Any]) -> Any:
    """`function` under `jit`, or the one given earlier with this key, unless that is None."""
    if key is None:
        return jax.jit(with_usual_promotion(function))
    return _compiled.get(key, lambda: jax.jit(with_usual_promotion(function)))


def with_usual_promotion(function: Callable[..., T]) -> Callable[..., T]:
    """Strict dtype promotion is for the user's function, and that has been traced already."""

    def solve(*arguments: Any) -> T:
        with jax.numpy_dtype_promotion("standard"):
            return function(*arguments)

    return solve
