"""Reading every spelling of `bounds`.

`Bounds` and SciPy's `Bounds` mean the same everywhere. Plain sequences follow SciPy, where they
are one (low, high) pair for each unknown in `minimize`, and (lower, upper) in `least_squares`.
A dict holds (low, high) pairs by name.
"""

from typing import Any

import jax
import numpy as np

from jaxopt_course.api.prefixes import Misfit, misfit, per_unknown
from jaxopt_course.core.bounds import Bounds, Box
from jaxopt_course.tracing.flatten import Layout, PyTree, is_known

_SPELLINGS = (
    "Write jc.Bounds(lower, upper), or {plain}. For 0 ≤ x[0] ≤ 1 and 2 ≤ x[1] ≤ 3, that is "
    "jc.Bounds([0, 2], [1, 3]) or {example}."
)
_AS_PAIRS = _SPELLINGS.format(plain="a list of (low, high) tuples", example="[(0, 1), (2, 3)]")
_AS_SIDES = _SPELLINGS.format(plain="a tuple (lower, upper)", example="([0, 2], [1, 3])")
_BY_NAME = (
    "Give (low, high) pairs by name, as in {'a': (0, 1), 'b': (2, None)}, or write "
    "jc.Bounds({'a': 0, 'b': 2}, {'a': 1})."
)


def from_pairs(bounds: PyTree) -> Bounds | None:
    """Read a sequence as a (low, high) pair for each unknown, or as one pair for them all."""
    if not _is_sequence(bounds):
        return _from_object(bounds, _AS_PAIRS)
    if len(bounds) == 2 and not any(map(_is_sequence, bounds)):
        return Bounds(*bounds)
    if not len(bounds) or not all(_is_sequence(pair) and len(pair) == 2 for pair in bounds):
        raise ValueError(f"`bounds` is not a sequence of (low, high) pairs. {_AS_PAIRS}")
    if hasattr(bounds, "shape"):
        return Bounds(bounds[:, 0], bounds[:, 1])
    natural = (tuple,) if isinstance(bounds, tuple) else (tuple, list)
    if len(bounds) == 2 and not any(isinstance(pair, natural) for pair in bounds):
        raise ValueError(f"`bounds` could be two pairs or (lower, upper). {_AS_PAIRS}")
    return Bounds([pair[0] for pair in bounds], [pair[1] for pair in bounds])


def from_sides(bounds: PyTree) -> Bounds | None:
    """Read a sequence as (lower, upper)."""
    if not _is_sequence(bounds):
        return _from_object(bounds, _AS_SIDES)
    if len(bounds) != 2:
        raise ValueError(f"`bounds` is not (lower, upper). {_AS_SIDES}")
    if isinstance(bounds, list) and all(isinstance(s, tuple) and len(s) == 2 for s in bounds):
        raise ValueError(f"`bounds` could be (lower, upper) or two pairs. {_AS_SIDES}")
    return Bounds(*bounds)


def flatten(bounds: Bounds | None, layout: Layout) -> Box | None:
    """The bounds in the order of the flat vector. Known values are checked here."""
    return None if bounds is None else _flatten(bounds, layout)


def _flatten(bounds: Bounds, layout: Layout) -> Box:
    if any(dtype.kind == "c" for dtype in layout.dtypes):
        raise TypeError("`bounds` need real unknowns. Use the real and imaginary parts.")
    lower = _flatten_side(bounds.lower, -np.inf, layout, "lower")
    upper = _flatten_side(bounds.upper, np.inf, layout, "upper")
    if is_known(lower, upper):
        wrong = np.flatnonzero(~(lower <= upper) | (lower == np.inf) | (upper == -np.inf))
        if wrong.size:
            i = wrong[0]
            raise ValueError(
                f"`bounds` leave no room for unknown {i}: its lower bound is {lower[i]} and its "
                f"upper bound is {upper[i]}. Each needs lower ≤ upper, with None for an open side."
            )
    return Box(lower, upper)


def layout_of(bounds: Bounds) -> Layout:
    """The layout of x where there is no start: that of the side with the most numbers."""
    sides = [side for side in (bounds.lower, bounds.upper) if side is not None] or [0.0]
    filled = [
        jax.tree.map(lambda s: 0.0 if s is None else s, side, is_leaf=_is_none) for side in sides
    ]
    layouts = [Layout.of(side, "bounds")[0] for side in filled]
    is_plain = [type(side) in (int, float) for side in sides]
    ranked = zip(layouts, is_plain, strict=True)
    return max(ranked, key=lambda both: (both[0].size, not both[1]))[0]


def finite_box(bounds: PyTree, who: str) -> tuple[Layout, Box]:
    """The layout of x and its box, for an entry point that has bounds in place of a start."""
    bounds = from_pairs(bounds) or Bounds()
    layout = layout_of(bounds)
    box = _flatten(bounds, layout)
    require_finite(box, who)
    return layout, box


def require_finite(box: Box, who: str) -> None:
    if is_known(*box) and not np.isfinite(np.asarray(box)).all():
        raise ValueError(f"{who} needs finite `bounds` on both sides.")


def _is_none(value: Any) -> bool:
    return value is None


def _is_sequence(value: Any) -> bool:
    return type(value) in (list, tuple) or bool(getattr(value, "shape", ()))


def _from_object(bounds: PyTree, spellings: str) -> Bounds | None:
    if bounds is None or isinstance(bounds, Bounds):
        return bounds
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):  # SciPy stores a number as one entry.
        return Bounds(*(s.item() if np.size(s) == 1 else s for s in (bounds.lb, bounds.ub)))
    if isinstance(bounds, dict):
        return Bounds(_named_side(bounds, 0), _named_side(bounds, 1))
    raise TypeError(f"`bounds` cannot be a {type(bounds).__name__}. {spellings}")


def _named_side(pairs: Any, side: int) -> Any:
    if isinstance(pairs, dict):
        return {name: _named_side(pair, side) for name, pair in pairs.items()}
    if pairs is not None and not (type(pairs) in (list, tuple) and len(pairs) == 2):
        raise TypeError(f"`bounds` is a dict, but {pairs!r} in it is not a pair. {_BY_NAME}")
    return None if pairs is None else pairs[side]


def _flatten_side(side: Any, open_: float, layout: Layout, name: str) -> Any:
    try:
        return per_unknown(side, layout, open_)
    except Misfit as error:
        advice = "Give a number, or one bound for each unknown in the structure of x, or None."
        advice = _BY_NAME if error.args else advice
        raise misfit(f"The {name} `bounds` do not fit", layout, error, advice) from error
