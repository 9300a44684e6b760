"""The compiled programs that are kept between calls."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import jax
from jax.extend.core import get_opaque_trace_state

from jaxopt_course.tracing.precision import full_precision
from jaxopt_course.tracing.recent import Recent

T = TypeVar("T")

MOST_COMPILED = 64

# JAX has its own references to a jitted function's executables, so it is told to let them go.
_compiled: Recent[Any] = Recent(MOST_COMPILED, on_drop=lambda jitted: jitted.clear_cache())


def compiled(key: Hashable, function: Callable[..., Any], effort: int | None = None) -> Any:
    """`function` under `jit`, or the one given earlier with this key, unless that is None.

    An `effort` of 0 or 1 trades the speed of the code for the time to compile it. JAX allows that
    only in a direct call.
    """

    def make() -> Any:
        return jax.jit(with_usual_promotion(function), compiler_options=_options(effort))

    return make() if key is None else _compiled.get((key, effort), make)


def is_direct_call() -> bool:
    """Whether no `jit`, `vmap` or derivative is being traced."""
    state = get_opaque_trace_state()
    with jax.core.eval_context():
        return state == get_opaque_trace_state()


@contextmanager
def without_nan_checks() -> Iterator[None]:
    """A solve reports NaN and infinity by its status, and fills unused rows with them.

    JAX's checks for them would raise on a sound result, so they are off while it runs.
    """
    with jax.debug_nans(False), jax.debug_infs(False):
        yield


def _options(effort: int | None) -> dict[str, Any] | None:
    if effort is None or jax.default_backend() != "cpu":
        return None
    options: dict[str, Any] = {
        "xla_backend_optimization_level": effort,
        "xla_disable_hlo_passes": "while-loop-invariant-code-motion",  # The slowest pass.
    }
    if jax.__version_info__ == (0, 10, 2):  # Its older code generator takes half as long.
        options["xla_cpu_use_fusion_emitters"] = False
    return options


def with_usual_promotion(function: Callable[..., T]) -> Callable[..., T]:
    """The function with the settings that a solve needs.

    Strict dtype promotion is for the user's function, and that has been traced already.
    """

    def solve(*arguments: Any) -> T:
        with jax.numpy_dtype_promotion("standard"), full_precision():
            return function(*arguments)

    return solve
