"""Checks on the numbers that configure a method."""

import difflib
import math
from collections.abc import Collection
from numbers import Integral
from typing import Any

import jax
import numpy as np


def require_between(name: str, value: Any, low: float, high: float = math.inf) -> None:
    """Require low < value < high. A traced value cannot be checked, and passes."""
    if isinstance(value, jax.core.Tracer):
        return
    if np.shape(value) != () or np.asarray(value).dtype.kind not in "iuf":
        raise TypeError(f"`{name}` must be a number, not {value!r}.")
    if not low < value < high:
        limit = "finite" if high == math.inf else f"below {high}"
        raise ValueError(f"`{name}` must be above {low} and {limit}, not {value}.")


def require_count(name: str, value: object, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"`{name}` must be a Python integer, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"`{name}` must be at least {least}, not {value}.")


def spelling_of(name: str) -> str:
    return name.lower().replace("_", "-").replace(" ", "-")


def require_choice(name: str, value: object, choices: Collection[str]) -> str:
    """The choice that `value` spells, in any letter case and with `-` or `_`."""
    spelling = spelling_of(value) if isinstance(value, str) else None
    if spelling is None or spelling not in choices:
        close = difflib.get_close_matches(spelling or "", choices, n=1)
        guess = f" Did you mean {close[0]!r}?" if close else ""
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"Unknown `{name}` {value!r}.{guess} The choices are {listed}.")
    return spelling
