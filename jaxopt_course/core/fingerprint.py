"""Noticing that a function would now compute something else.

A traced function is frozen: it keeps the values of the globals, closure cells and attributes
that it read. Solving with a stale trace would report success on the wrong problem, so a trace
is reused only while the fingerprint of what the function can reach is unchanged.
"""

import argparse
import dataclasses
import functools
import sys
import types
import zlib
from collections.abc import Hashable, Iterable
from typing import Any

import jax
import numpy as np

# Deep enough for a cost that calls a model that reads an attribute of a settings object.
MAX_DEPTH = 16
# The functions and objects of these packages hold none of the user's data.
LIBRARIES = sys.stdlib_module_names | {"jax", "jaxlib", "numpy", "scipy", "optax", "jaxopt_course"}
_CONTAINERS = (tuple, list, dict, set, types.MethodType, functools.partial)
_PLAIN = (type(None), bool, int, str, bytes)
_NUMBERS = (float, complex, np.generic)
_OPAQUE = (types.ModuleType, jax.Array)
_SEQUENCES = (tuple, list, set)
_NAMESPACES = (types.SimpleNamespace, argparse.Namespace)


class Identity:
    """Equal only for the same object, which it keeps alive so that its id is not reused."""

    __slots__ = ("value",)

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and other.value is self.value


def fingerprint(value: Any) -> Hashable:
    """A key that changes when `value`, or something that it can reach, changes."""
    return _visit(value, MAX_DEPTH, {})


def holds_tracer(key: Hashable) -> bool:
    """Whether a fingerprint refers to a traced value, which no cache may keep."""
    if isinstance(key, tuple):
        return any(map(holds_tracer, key))
    return isinstance(key, Identity) and isinstance(key.value, jax.core.Tracer)


def _visit(value: Any, depth: int, seen: dict[int, tuple[int, Any]]) -> Any:
    if isinstance(value, _PLAIN):
        return type(value), value
    if isinstance(value, _NUMBERS):
        return type(value), repr(value)
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return value.shape, value.dtype, zlib.crc32(np.ascontiguousarray(value).view(np.uint8).data)
    if isinstance(value, _OPAQUE) or depth == 0:
        return Identity(value)
    if id(value) in seen:
        return seen[id(value)][0]
    seen[id(value)] = len(seen), value
    parts = tuple([_visit(part, depth - 1, seen) for part in _parts(value)])
    if isinstance(value, types.FunctionType):  # So a lambda made anew in a loop is recognised.
        return Identity(value.__code__), parts
    by_content = isinstance(value, _CONTAINERS) or dataclasses.is_dataclass(type(value))
    return (type(value) if by_content else Identity(value)), parts


def _parts(value: Any) -> Iterable[Any]:
    if isinstance(value, _SEQUENCES):
        return value
    if isinstance(value, dict):
        return [*value, *value.values()]
    if isinstance(value, types.MethodType):
        return value.__func__, value.__self__
    if isinstance(value, functools.partial):
        return value.func, value.args, value.keywords
    if isinstance(value, types.FunctionType):
        return _read_by(value)
    if isinstance(value, _NAMESPACES):
        return [vars(value)]
    if hasattr(type(value), "to_numpy"):
        return [np.asarray(value)]
    if isinstance(value, type):
        return [] if _in_library(value) else _attributes(vars(value))
    if dataclasses.is_dataclass(value) and _in_library(type(value)):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    if _in_library(type(value)):
        return []
    slots = [getattr(value, name, None) for name in getattr(value, "__slots__", ())]
    return [*getattr(value, "__dict__", {}).values(), *slots, type(value)]


def _attributes(namespace: Any) -> list[Any]:
    return [item for name, item in namespace.items() if name[:2] != "__" or name == "__call__"]


def _in_library(value: Any) -> bool:
    return (value.__module__ or "").partition(".")[0] in LIBRARIES


def _read_by(function: types.FunctionType) -> list[Any]:
    parts: list[Any] = [function.__defaults__, function.__kwdefaults__]
    for cell in function.__closure__ or ():
        try:
            parts.append(cell.cell_contents)
        except ValueError:  # The variable is not assigned yet.
            parts.append(None)
    if function.__globals__.get("__name__", "").partition(".")[0] not in LIBRARIES:
        names = _names(function.__code__)
        parts += [function.__globals__[name] for name in names if name in function.__globals__]
        modules = [part for part in parts if isinstance(part, types.ModuleType)]
        for module in modules:
            if module.__name__.partition(".")[0] not in LIBRARIES:
                parts += [vars(module)[name] for name in names if name in vars(module)]
    return parts


@functools.lru_cache(maxsize=1024)
def _names(code: types.CodeType) -> tuple[str, ...]:
    inner = (_names(const) for const in code.co_consts if isinstance(const, types.CodeType))
    return tuple(sorted(set(code.co_names).union(*inner)))
