"""The cost of `curve_fit`: a sum of squares that knows its parameters' names and its data."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from jax import Array

from jaxopt_course.core.point import Point
from jaxopt_course.core.result import Result
from jaxopt_course.fitting.residuals import SumOfSquares
from jaxopt_course.tracing.flatten import PyTree


class Extras(NamedTuple):
    """The traced function's auxiliary output."""

    aux: PyTree  # The model's.
    values: Array  # The number of real data values.
    residuals: Array  # As they are to be reported.


@dataclass(frozen=True, eq=False)
class Fit(SumOfSquares):
    names: tuple[str, ...] = ()
    could_search: bool = False  # Whether its given start could have been left out.
    has_searched: bool = False  # If so, the function's data is followed by the alternative.

    @property
    def key(self) -> Hashable:
        return super().key, self.names, self.could_search, self.has_searched

    def with_alternative(self, x: Array) -> "Fit":
        own = self.traced.data_count
        return replace(self, data=[*self.data[:own], x, *self.data[own:]], has_searched=True)

    def count_values(self, x: Array) -> Array:
        return super().report(x)["aux"].values

    def report(self, x: Array) -> dict[str, Any]:
        extras = super().report(x)["aux"]
        return {"aux": extras.aux, "residuals": extras.residuals}

    def complete(self, result: Result, point: Point) -> Result:
        other = self.unflatten(self.data[self.traced.data_count]) if self.has_searched else None
        return replace(
            result, alternative=other, _names=self.names, _could_search=self.could_search
        )
