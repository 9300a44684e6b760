"""The host's side of a call: a function's outputs, or one of their derivatives, in float64."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from jaxopt_course.differences.basis import InBasis
from jaxopt_course.differences.records import Memory, Record, record_of
from jaxopt_course.differences.site import Site
from jaxopt_course.tracing.flatten import real_vector

# A solve remembers this many output values, or those at four points for each unknown.
MOST_REMEMBERED = 2**22


class Callee(Protocol):
    """A function from NumPy arrays to a list of them. It is hashable."""

    @property
    def outputs(self) -> Sequence[jax.ShapeDtypeStruct]: ...

    @property
    def guides(self) -> Sequence[int]:
        """The outputs whose derivatives the steps must suit."""

    def __call__(self, *arguments: np.ndarray) -> list[np.ndarray]: ...


class Setting(NamedTuple):
    """The solve that a call belongs to, and the bounds on its first argument if it has any."""

    ticket: Any = np.int32(0)
    lower: Any = np.zeros(0, np.float32)
    upper: Any = np.zeros(0, np.float32)


@dataclass(frozen=True)
class Request:
    callee: Callee
    is_rough: bool  # Whether forward differences will do.
    orders: tuple[tuple[int, ...], ...] = ()  # For each order, the arguments that it is taken in.
    moves_bounds: bool = False  # If so, an unknown between equal bounds has a derivative too.

    def deeper(self, arguments: tuple[int, ...], moves_bounds: bool) -> "Request":
        orders = (*self.orders, arguments)
        return replace(self, orders=orders, moves_bounds=self.moves_bounds or moves_bounds)

    def __call__(self, ticket: Any, lower: Any, upper: Any, *given: Any) -> list[np.ndarray]:
        """The outputs, or one array with a row for each real output and an axis for each order."""
        arguments = list(map(widened, given))
        if len(lower):
            lower, upper = _inward(lower, upper)
            arguments[0] = np.where(
                lower < upper, np.clip(arguments[0], lower, upper), arguments[0]
            )
        if not (self.orders or ticket > 0):
            return self.callee(*arguments)
        moving = sorted({i for group in self.orders for i in group} or {0})
        record, memory = record_of(int(ticket))
        function = _OfVector(self.callee, arguments, moving, record, memory)
        with record.lock, np.errstate(all="ignore"):
            if not self.orders:
                return function.outputs(function.x)
            lower, upper = self._bounds(
                function.x.size, [lower, upper] if 0 in moving else [[], []]
            )
            site = Site(function.values, function.x, lower, upper, self._guides)
            basis = record.basis if moving == [0] else InBasis()
            axes = [np.concatenate([function.places[i] for i in group]) for group in self.orders]
            if len(axes) == 1:
                return [basis.jacobian(site, self.is_rough)]
            if len(axes) == 2:
                return [basis.hessians(site, *axes)]
            return [np.full((site.guides.size, *map(len, axes)), np.nan)]

    def _bounds(self, size: int, first: list[Any]) -> np.ndarray:
        box = np.full((2, size), [[-np.inf], [np.inf]])
        box[:, : len(first[0])] = first
        if self.moves_bounds:
            box[:, box[0] >= box[1]] = [[-np.inf], [np.inf]]
        return box

    @cached_property
    def _guides(self) -> np.ndarray:
        """A flag for each real output."""
        kinds = [(i, k) for i, k in enumerate(self.callee.outputs) if k.dtype.kind in "fc"]
        counts = [kind.size * (2 if kind.dtype.kind == "c" else 1) for _, kind in kinds]
        return np.repeat([i in self.callee.guides for i, _ in kinds], counts)


class _OfVector:
    """A callee as a function of one real vector, which holds its `moving` arguments."""

    def __init__(
        self,
        callee: Callee,
        arguments: list[np.ndarray],
        moving: list[int],
        record: Record,
        memory: Memory,
    ) -> None:
        self._callee, self._arguments, self._record, self._memory = (
            callee,
            arguments,
            record,
            memory,
        )
        parts = [real_vector([arguments[i]]) for i in moving]
        self.x, ends = np.concatenate(parts), np.cumsum([part.size for part in parts])
        self.places = dict(zip(moving, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))
        self._others = hash(tuple(a.tobytes() for i, a in enumerate(arguments) if i not in moving))
        size = sum(kind.size for kind in callee.outputs)
        self._room = max(MOST_REMEMBERED // max(size, 1), 4 * self.x.size)

    def outputs(self, x: np.ndarray) -> list[np.ndarray]:
        """The callee never sees a point that is not finite, on which a simulation may not end."""
        memory, key = self._memory, (self._others, x.tobytes())
        if not np.isfinite(x).all():
            return list(map(_undefined, self._callee.outputs))
        if key not in memory:
            arguments = list(self._arguments)
            for i, places in self.places.items():
                arguments[i] = _like(arguments[i], x[places])
            self._record.calls += 1
            memory[key] = self._callee(*arguments)
            if len(memory) > self._room:
                del memory[next(iter(memory))]
        return memory[key]

    def values(self, x: np.ndarray) -> np.ndarray:
        """The outputs that can have a derivative, as one real vector."""
        pairs = zip(self.outputs(x), self._callee.outputs, strict=True)
        return real_vector([output for output, kind in pairs if kind.dtype.kind in "fc"])


def widened(array: Any) -> np.ndarray:
    """Real and complex numbers in double precision, and others as they are."""
    array = np.asarray(array)
    return array.astype({"f": float, "c": complex}.get(array.dtype.kind, array.dtype), copy=False)


def _inward(lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rounding to float32 may have moved a bound outward, unless it is a short binary fraction."""
    if lower.dtype != np.float32:
        return lower, upper

    def rounding(bound: np.ndarray) -> np.ndarray:
        is_rounded = (np.ascontiguousarray(bound).view(np.uint32) % 2**8 > 0) & (lower < upper)
        return widened(np.spacing(np.abs(np.where(is_rounded, bound, 0)))) * is_rounded / 2

    return lower + rounding(lower), upper - rounding(upper)


def _undefined(kind: jax.ShapeDtypeStruct) -> np.ndarray:
    return np.full(kind.shape, np.nan if kind.dtype.kind in "fc" else 0, kind.dtype)


def _like(array: np.ndarray, parts: np.ndarray) -> np.ndarray:
    if array.dtype.kind == "c":
        parts = parts[: array.size] + 1j * parts[array.size :]
    return parts.reshape(array.shape)
