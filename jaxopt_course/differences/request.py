"""The host's side of a call: a function's outputs, or one of their derivatives, in float64."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from jaxopt_course.differences.basis import InBasis
from jaxopt_course.differences.differencer import Site
from jaxopt_course.differences.records import record_of
from jaxopt_course.tracing.flatten import real_vector
from jaxopt_course.tracing.jaxprs import is_inexact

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
        """The outputs, or a list of one array: a row for each real output, an axis for each order."""
        arguments, (record, memory) = list(map(widened, given)), record_of(int(ticket))
        moving = sorted({i for group in self.orders for i in group} or {0} & set(range(len(given))))
        others = hash(tuple(a.tobytes() for i, a in enumerate(arguments) if i not in moving))
        x = real_vector([arguments[i] for i in moving])
        ends = np.cumsum([real_vector([arguments[i]]).size for i in moving], dtype=int)
        room = max(MOST_REMEMBERED // max(sum(o.size for o in self.callee.outputs), 1), 4 * x.size)

        def outputs_at(x: np.ndarray) -> list[np.ndarray]:
            if (key := (others, x.tobytes())) not in memory:
                moved = dict(zip(moving, np.split(x, ends[:-1]), strict=False))
                record.calls += 1
                memory[key] = self.callee(
                    *(_like(a, moved[i]) if i in moved else a for i, a in enumerate(arguments))
                )
                if len(memory) > room:
                    del memory[next(iter(memory))]
            return memory[key]

        with record.lock, np.errstate(all="ignore"):
            if not self.orders:
                return (
                    outputs_at(x) if not given or is_inexact(given[0]) else self.callee(*arguments)
                )
            box = self._bounds(x.size, *((lower, upper) if 0 in moving else ([], [])))
            site = Site(lambda x: self._smooth(outputs_at(x)), x, *box, self._guides())
            differencer = record.basis if moving == [0] else InBasis()
            places = dict(zip(moving, np.split(np.arange(x.size), ends[:-1]), strict=True))
            axes = [np.concatenate([places[i] for i in group]) for group in self.orders]
            if len(axes) == 1:
                return [differencer.jacobian(site, self.is_rough)]
            if len(axes) == 2:
                return [differencer.hessians(site, *axes)]
            return [np.full((site.guides.size, *map(len, axes)), np.nan)]

    def _bounds(self, size: int, lower: Any, upper: Any) -> np.ndarray:
        box = np.full((2, size), [[-np.inf], [np.inf]])
        box[:, : len(lower)] = lower, upper
        if self.moves_bounds:
            box[:, box[0] >= box[1]] = [[-np.inf], [np.inf]]
        return box

    def _smooth(self, outputs: Sequence[np.ndarray]) -> np.ndarray:
        pairs = zip(outputs, self.callee.outputs, strict=True)
        return real_vector([output for output, kind in pairs if kind.dtype.kind in "fc"])

    def _guides(self) -> np.ndarray:
        kinds, guides = enumerate(self.callee.outputs), self.callee.guides
        marks = [
            np.full(k.shape, (1 + 1j) if k.dtype.kind == "c" else 1) * (i in guides)
            for i, k in kinds
        ]
        return self._smooth(marks) > 0


def widened(array: Any) -> np.ndarray:
    """Real and complex numbers in double precision, and others as they are."""
    array = np.asarray(array)
    return (
        array.astype(np.result_type(array, float), copy=False)
        if array.dtype.kind in "fc"
        else array
    )


def _like(array: np.ndarray, parts: np.ndarray) -> np.ndarray:
    if array.dtype.kind == "c":
        parts = parts[: array.size] + 1j * parts[array.size :]
    return parts.reshape(array.shape)
