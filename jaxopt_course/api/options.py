"""The options of a call. Each has one meaning, whichever entry point is given it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, SupportsFloat, SupportsIndex

import jax
import numpy as np

from jaxopt_course.core.limits import require_history
from jaxopt_course.core.loop import Limits
from jaxopt_course.core.settings import require_between, require_count
from jaxopt_course.engine.monitor import Callback
from jaxopt_course.tracing.flatten import PyTree

MOST_STEPS = np.iinfo(np.int32).max


@dataclass(frozen=True, kw_only=True)
class Options:
    """As the user gave them. One that an entry point lacks has its default."""

    method: Any = None
    bounds: PyTree = None
    fixed: PyTree = None
    warm_start: Any = None
    eq: Callable[..., PyTree] | None = None
    ineq: Callable[..., PyTree] | None = None
    constraints: Any = ()
    penalty: Any = None
    projection: Callable[[PyTree], PyTree] | None = None
    loss: Any = None
    sparsity: Any = None
    errors: bool = False
    rescue: bool = True
    has_aux: bool = False
    tol: SupportsFloat | None = None
    max_steps: SupportsIndex | None = None
    max_seconds: SupportsFloat | None = None
    history: bool = False
    callback: Callback | None = None
    progress: bool = False

    def __post_init__(self) -> None:
        for name in ("errors", "rescue", "has_aux", "history", "progress"):
            require_flag(name, getattr(self, name))
        for name in ("eq", "ineq"):
            if isinstance(getattr(self, name), list | tuple | dict):
                raise TypeError(
                    f"`{name}` must be a function. For several constraints, return a list from "
                    f"it: {name}=lambda x: [first(x), second(x)]. SciPy's go in `constraints`."
                )
        for name in ("eq", "ineq", "projection", "callback"):
            if getattr(self, name) is not None:
                require_function(name, getattr(self, name))
        if self.tol is not None:
            require_between("tol", self.tol, 0)
        if self.max_seconds is not None:
            require_between("max_seconds", self.max_seconds, 0)

    @property
    def scipy_constraints(self) -> list[Any]:
        given = () if self.constraints is None else self.constraints
        return list(given) if isinstance(given, list | tuple) else [given]

    @property
    def has_constraints(self) -> bool:
        return self.eq is not None or self.ineq is not None or bool(self.scipy_constraints)

    @property
    def has_term(self) -> bool:
        return self.penalty is not None or self.projection is not None

    def limits(self, default_steps: int) -> Limits:
        steps = default_steps if self.max_steps is None else self.max_steps
        if not isinstance(steps, jax.Array) or self.history:
            require_count("max_steps", steps, 0)
            steps = np.array(min(int(steps), MOST_STEPS), np.int32)  # Passed faster than a scalar.
        return Limits(_as_float(self.tol), steps, _as_float(self.max_seconds))

    def history_rows(self, limits: Limits, unknowns: int) -> int | None:
        if not self.history:
            return None
        require_history(rows := int(limits.max_steps) + 1, unknowns)
        return rows


def _as_float(number: SupportsFloat | None) -> Any:
    return number if number is None or isinstance(number, jax.core.Tracer) else float(number)


def random_key(key: object) -> jax.Array:
    if key is None or isinstance(key, int | np.integer):
        return jax.random.key(key or 0)
    if not isinstance(key, jax.Array):
        raise TypeError(f"`key` must be a jax.random.key or an integer seed, not {key!r}.")
    return key


def require_function(name: str, function: object) -> None:
    if not callable(function):
        raise TypeError(
            f"`{name}` must be a function, not {type(function).__name__}. Pass the function "
            "itself, without calling it."
        )


def require_flag(name: str, value: object) -> None:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"`{name}` must be True or False, not {value!r}.")
