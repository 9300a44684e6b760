"""Handing a black box's exception to the caller. JAX would pass on only its text."""

from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager

import jax

# Those that no caller has claimed, since the solve ran under the user's own `jit`.
_raised: deque[BaseException] = deque(maxlen=8)


@contextmanager
def remembering_failure() -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        _raised.append(error)
        raise


@contextmanager
def with_own_failures() -> Iterator[None]:
    """Raise the exception itself in place of JAX's report of it."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as report:
        for error in reversed(list(_raised)):
            if error is not report and f"{type(error).__name__}: {error}".strip(": ") in str(
                report
            ):
                _raised.clear()
                raise error from error.__cause__
        raise
