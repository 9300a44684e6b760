"""A stand-in for a Python function, which JAX can trace without running it.

A trace needs the shapes that the function returns, and only a call can tell them. So a solve that
meets a black box while tracing has a rehearsal: it calls the user's function once, at the start.
"""

import functools
import threading
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from types import FunctionType, MethodType
from typing import Any
from weakref import WeakValueDictionary

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_course.differences.failures import remembering_failure
from jaxopt_course.differences.primitive import call_differenced
from jaxopt_course.differences.request import Setting, widened
from jaxopt_course.tracing.equality import Identity, by_value
from jaxopt_course.tracing.flatten import PyTree, is_known
from jaxopt_course.tracing.passive import is_list_of_numbers
from jaxopt_course.tracing.shapes import Shapes
from jaxopt_course.tracing.traced import is_data

_MADE_UP = (
    "To learn the shape of its result, the black box was called with made-up numbers, since the "
    "real ones are traced. Call it once yourself beforehand, with any valid arguments."
)


@dataclass
class Rehearsal:
    run: Callable[[], Any]
    is_real: bool  # Whether it has the start and the arguments, and need not make any up.
    calls: Counter[int] = field(default_factory=Counter)  # Of each black box, while tracing.
    has_run: bool = False


_rehearsal: ContextVar[Rehearsal | None] = ContextVar("rehearsal", default=None)
_locks: WeakValueDictionary[Hashable, Any] = WeakValueDictionary()


@contextmanager
def rehearsing(rehearsal: Rehearsal | None) -> Iterator[None]:
    token = _rehearsal.set(rehearsal)
    try:
        yield
    finally:
        _rehearsal.reset(token)


@dataclass(frozen=True)
class _Call:
    """The function with all its arguments but the arrays, as a `Callee`."""

    key: Hashable
    box: "BlackBox" = field(compare=False)
    with_arrays: Callable[[Sequence[Any]], tuple[tuple, dict]] = field(compare=False)
    shapes: Shapes
    dtype: np.dtype

    @functools.cached_property
    def outputs(self) -> list[jax.ShapeDtypeStruct]:
        dtypes = {"f": self.dtype, "c": np.result_type(self.dtype, np.complex64), "b": bool}
        return [jax.ShapeDtypeStruct(shape, dtypes[kind]) for shape, kind in self.shapes.arrays]

    @property
    def guides(self) -> range:
        return range(len(self.outputs))

    def __call__(self, *arrays: np.ndarray) -> list[np.ndarray]:
        with remembering_failure():
            output = _as_numbers(self.box.run(*self.with_arrays(arrays)))
            leaves, structure = jax.tree.flatten(output)
            if structure == self.shapes.structure and all(map(_fits, leaves, self.outputs)):
                return list(map(_fitted, leaves, self.outputs))
            raise ValueError(
                f"The black box returned {Shapes.of(output)}, where {self.shapes} was expected. A "
                "cost returns one real number, a model one for each datum, and any function the "
                "same shapes on every call."
            )


class BlackBox:
    def __init__(self, function: Callable[..., Any], expected: Shapes | None = None) -> None:
        functools.update_wrapper(self, function, updated=())
        self.function, self._expected = function, expected
        self._seen: dict[Hashable, Shapes] = {}  # What it last returned, by the kind of call.
        self._lock = _locks.setdefault(_key_of(function), threading.RLock())

    def __get__(self, instance: Any, owner: type | None = None) -> "BlackBox":
        """As a decorator of a method, it binds as the function would."""
        if instance is None or not isinstance(self.function, FunctionType):
            return self
        return BlackBox(MethodType(self.function, instance))

    def returning(self, like: PyTree) -> "BlackBox":
        """The same, for a caller that knows what it must return and so needs no rehearsal."""
        return BlackBox(self.function, Shapes.of(like))

    def run(self, args: tuple, kwargs: dict[str, Any]) -> Any:
        """Points that a solver tries are often outside the domain, so NumPy is not to warn."""
        with self._lock, rehearsing(None), np.errstate(all="ignore"):
            return self.function(*args, **kwargs)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        leaves, structure = jax.tree.flatten((args, kwargs))
        arrays = {i: leaf for i, leaf in enumerate(leaves) if is_data(leaf)}
        fixed = [None if i in arrays else leaf for i, leaf in enumerate(leaves)]
        with_arrays = functools.partial(_filled, structure, fixed)
        kind = structure, Shapes.of(list(arrays.values()))

        def at_once(arrays: Sequence[Any]) -> Any:
            if rehearsal := _rehearsal.get():
                rehearsal.calls[id(self)] += 1
            with jax.core.eval_context():  # The function may itself use JAX.
                output = _as_numbers(self.run(*with_arrays(arrays)))
            self._seen[kind] = Shapes.of(output)
            return output

        if is_known(arrays):
            return at_once(list(arrays.values()))
        if self._expected is None:
            self._learn_shapes(kind, lambda: at_once(list(map(made_up, arrays.values()))))
        dtype = jnp.finfo(jnp.result_type(float, *arrays.values())).dtype
        key = _key_of(self.function), kind, *map(_key_of, fixed)
        call = _Call(key, self, with_arrays, self._expected or self._seen[kind], dtype)
        outputs = call_differenced(call, Setting(), list(arrays.values()))
        return call.shapes.structure.unflatten(outputs)

    def _learn_shapes(self, kind: Hashable, call_with_made_up: Callable[[], Any]) -> None:
        rehearsal = _rehearsal.get()
        if rehearsal and not rehearsal.has_run and (rehearsal.is_real or kind not in self._seen):
            rehearsal.has_run = True
            with _noting_made_up(not rehearsal.is_real), jax.ensure_compile_time_eval():
                rehearsal.run()
        if kind not in self._seen:
            with _noting_made_up(True):
                call_with_made_up()


@contextmanager
def _noting_made_up(is_made_up: bool) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if is_made_up and _MADE_UP not in getattr(error, "__notes__", ()):
            error.add_note(_MADE_UP)
        raise


def made_up(value: Any) -> Any:
    """The value if it is known, and otherwise ones, or zeros for what may be an index."""
    if not isinstance(value, jax.core.Tracer):
        return value
    return np.full(value.shape, value.dtype.kind not in "iu", value.dtype)


def _filled(structure: Any, fixed: list[Any], arrays: Sequence[Any]) -> tuple[tuple, dict]:
    """Each array is a copy that the function may change, and one with no axes is a scalar."""
    copies = (np.array(widened(array))[()] for array in arrays)
    return structure.unflatten(next(copies) if leaf is None else leaf for leaf in fixed)


def _key_of(value: Any) -> Hashable:
    """A table that is equal to another now may be changed later."""
    return Identity(value) if hasattr(value, "__array__") else by_value(value)


def _as_numbers(output: PyTree) -> PyTree:
    def as_array(leaf: Any) -> np.ndarray:
        array = np.array(leaf)
        if array.dtype.kind not in "biufc":
            raise TypeError(f"A black box must return numbers and arrays, not {leaf!r}.")
        return array.astype(float) if array.dtype.kind in "iu" else widened(array)

    return jax.tree.map(as_array, output, is_leaf=is_list_of_numbers)


def _fits(array: np.ndarray, kind: jax.ShapeDtypeStruct) -> bool:
    is_of_kind = array.dtype.kind == kind.dtype.kind or (array.dtype.kind, kind.dtype.kind) == (
        "f",
        "c",
    )
    return is_of_kind and (array.shape == kind.shape or array.size == 1)


def _fitted(array: np.ndarray, kind: jax.ShapeDtypeStruct) -> np.ndarray:
    array = array if array.shape == kind.shape else np.full(kind.shape, array.item())
    return array + 0j if kind.dtype.kind == "c" else array
