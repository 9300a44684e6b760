"""Reading the unknowns: their start, their bounds, and which of them are `fixed`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxopt_course.api.bounds import flatten, layout_of
from jaxopt_course.api.prefixes import Misfit, misfit, per_unknown
from jaxopt_course.core.bounds import Bounds, Box, Fixed
from jaxopt_course.tracing.flatten import Layout, PyTree, is_known, real_vector

_SPELLINGS = "Give a list of names for a dict, or True and False in the shape of one start."


class Unknowns(NamedTuple):
    layout: Layout
    start: list[Array]  # The leaves.
    bounds: Box | None  # The user's.
    fixed: Fixed | None = None

    @property
    def box(self) -> Box | None:
        """The bounds, with those of the fixed unknowns closed on their start."""
        return self.fixed.box_at(self.start_vector) if self.fixed else self.bounds

    @property
    def start_vector(self) -> Any:
        """It is NumPy's if it is known, even under a transform."""
        if not is_known(self.start):
            return self.layout.flatten(self.start)
        pairs = zip(self.start, self.layout.dtypes, strict=True)
        return real_vector([np.asarray(*pair) for pair in pairs]).astype(self.layout.dtype)


def read_unknowns(x0: PyTree, bounds: Bounds | None, fixed: PyTree = None) -> Unknowns:
    layout, start = Layout.of_start(x0, "x0")
    return with_fixed(Unknowns(layout, start, flatten(bounds, layout)), fixed)


def start_or_zero(x0: PyTree, bounds: Bounds | None) -> PyTree:
    """Without a start there is one of zeros, shaped like the bounds."""
    if x0 is not None:
        return x0
    layout = layout_of(bounds or Bounds())
    return np.zeros(() if layout.size == 1 else layout.size, layout.dtype)


def with_fixed(unknowns: Unknowns, given: Any, names: Sequence[str] = ()) -> Unknowns:
    """`names` are those of the real unknowns, if they have any but a dict's keys."""
    fixed = read_fixed(given, unknowns, names)
    if fixed and is_known(fixed, unknowns.start):
        start, (lower, upper) = unknowns.start_vector, fixed.bounds
        for i in np.flatnonzero(fixed.mask & ((start < lower) | (start > upper))).tolist():
            label = names[i] if names else f"Unknown {i}"
            raise ValueError(
                f"{label} is `fixed` at {start[i]}, which is outside its `bounds`. A number as a "
                "bound applies to every unknown, so give each its own, with None for an open side."
            )
    return unknowns._replace(fixed=fixed)


def read_fixed(given: Any, unknowns: Unknowns, names: Sequence[str] = ()) -> Fixed | None:
    if given is None or (isinstance(given, list | tuple | set | dict) and not given):
        return None
    endless: Any = np.full(unknowns.layout.size, np.inf, unknowns.layout.dtype)
    return Fixed(_mask(given, unknowns.layout, names), unknowns.bounds or Box(-endless, endless))


def _mask(fixed: PyTree, layout: Layout, names: Sequence[str]) -> Any:
    x = layout.placeholder
    chosen = [fixed] if isinstance(fixed, str) else fixed
    if isinstance(chosen, list | tuple | set) and all(isinstance(n, str) for n in chosen):
        known = list(x) if isinstance(x, dict) else list(names)
        if strangers := sorted(set(chosen).difference(known)):
            choices = f"The names are {known}." if known else _SPELLINGS
            raise ValueError(f"`fixed` names {strangers}, which the start lacks. {choices}")
        if not isinstance(x, dict):
            return np.isin(names, list(chosen))
        fixed = dict.fromkeys(chosen, True)
    try:
        return per_unknown(fixed, layout, False)
    except Misfit as error:
        raise misfit("`fixed` does not fit", layout, error, _SPELLINGS) from error
