"""Keys that are equal only for values that are certain to act alike."""

import dataclasses
import hashlib
from collections.abc import Hashable
from functools import partial
from types import FunctionType, MethodType
from typing import Any

import jax
import numpy as np

_EXACT = (type(None), bool, int, str, bytes)
# Closures that are nested deeper than this count as different.
DEEPEST_CLOSURE = 4


class Identity:
    """Equal only for the same object, which it keeps alive so that its id is not reused."""

    __slots__ = ("value",)

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and other.value is self.value


class Hashed:
    """A long key, hashed once."""

    __slots__ = ("_hash", "parts")

    def __init__(self, *parts: Hashable) -> None:
        self.parts, self._hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Hashed) and self._hash == other._hash and self.parts == other.parts


class Behaviour:
    """For a function that runs on the host. A copy with the same code and variables is equal."""

    __slots__ = ("function",)

    def __init__(self, function: FunctionType | partial) -> None:
        self.function = function

    def __hash__(self) -> int:
        function: Any = self.function
        while isinstance(function, partial):
            function = function.func
        return hash(getattr(function, "__code__", type(function)))

    def __eq__(self, other: object) -> bool:
        # The variables are read now, since either function's may have been assigned again.
        return isinstance(other, Behaviour) and _alike(self.function, other.function, 0)


def by_value(value: Any) -> Any:
    """Unlike `==`, it tells 1 from 1.0 and 0.0 from −0.0, and takes NaN as equal to itself."""
    if isinstance(value, _EXACT):
        return type(value), value
    if isinstance(value, float | complex):
        return type(value), repr(value)
    if isinstance(value, tuple | list):
        return type(value), *map(by_value, value)
    if isinstance(value, jax.core.Tracer):
        return Identity(value)
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return value.dtype, by_value(jax.random.key_data(value))
    if hasattr(value, "__array__") and not isinstance(value, type):
        array = np.asarray(value)
        return array.shape, array.dtype, hashlib.sha256(array.tobytes()).digest()
    if isinstance(value, FunctionType) or type(value) is partial:
        return Behaviour(value)
    if is_record(value, "jax"):
        return type(value), *(by_value(getattr(value, f.name)) for f in dataclasses.fields(value))
    try:
        hash(value)
    except TypeError:
        return Identity(value)
    return value


def is_record(value: Any, package: str) -> bool:
    """Whether it is an instance of a dataclass that the package defines."""
    kind = type(value)
    return dataclasses.is_dataclass(kind) and kind.__module__.partition(".")[0] == package


def _alike(a: Any, b: Any, depth: int) -> bool:
    if a is b:
        return True
    if type(a) is not type(b) or depth > DEEPEST_CLOSURE:
        return False
    if isinstance(a, tuple):
        return len(a) == len(b) and all(_alike(*pair, depth) for pair in zip(a, b, strict=True))
    if type(a) is partial:
        first, second = ((f.func, f.args, tuple(f.keywords.items())) for f in (a, b))
        return _alike(first, second, depth + 1)
    if isinstance(a, MethodType):
        return a == b
    if isinstance(a, FunctionType):
        is_copy = a.__code__ is b.__code__ and a.__globals__ is b.__globals__
        return is_copy and _alike(_variables(a), _variables(b), depth + 1)
    return isinstance(a, (*_EXACT, float, complex)) and by_value(a) == by_value(b)


def _variables(function: FunctionType) -> tuple[Any, ...]:
    def content(cell: Any) -> Any:
        try:
            return cell.cell_contents
        except ValueError:  # The variable is not assigned yet.
            return cell

    named = tuple((function.__kwdefaults__ or {}).items())
    return function.__defaults__, named, *map(content, function.__closure__ or ())
