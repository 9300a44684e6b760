"""`fixed=`: unknowns that are held at their start, as bounds that are equal."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_course.api.bounds import is_known
from jaxopt_course.core.bounds import Box
from jaxopt_course.tracing.flatten import Layout

_SPELLINGS = "Give a list of names for a dict, or True and False in the shape of the start."


def with_fixed(
    box: Box | None, fixed: Any, layout: Layout, start: list[Any], names: Sequence[str] = ()
) -> Box | None:
    """`names` are those of the real unknowns, if they have any but a dict's keys."""
    if fixed is None or (isinstance(fixed, list | tuple | set | dict) and not fixed):
        return box
    is_fixed = _mask(fixed, layout, names)
    if is_known(is_fixed, start, box):
        xp: Any = np
        values: Any = np.asarray(_joined(np, start, layout), layout.dtype)
        outside = is_fixed & (box is not None and (values < box.lower) | (values > box.upper))
        if outside.any():
            i = np.flatnonzero(outside)[0]
            label = names[i] if names else f"Unknown {i}"
            raise ValueError(f"{label} is `fixed` at {values[i]}, which is outside its `bounds`.")
    else:
        xp, values = jnp, layout.flatten(start)
    lower, upper = box or (np.full(layout.size, end, layout.dtype) for end in (-np.inf, np.inf))
    # A traced value cannot be checked. If it is outside its bounds, it leaves the box empty.
    return Box(
        xp.where(is_fixed & (values >= lower), values, lower),
        xp.where(is_fixed & (values <= upper), values, upper),
    )


def _joined(xp: Any, leaves: list[Any], layout: Layout) -> Any:
    """One vector. A complex leaf gives its real and imaginary parts, or its flags twice."""
    parts = []
    for leaf, dtype in zip(map(xp.ravel, leaves), layout.dtypes, strict=True):
        both = [leaf, leaf] if leaf.dtype == bool else [leaf.real, leaf.imag]
        parts += both if dtype.kind == "c" else both[:1]
    return xp.concatenate(parts)


def _mask(fixed: Any, layout: Layout, names: Sequence[str]) -> Any:
    places = layout.structure.unflatten(range(len(layout.shapes)))
    chosen = [fixed] if isinstance(fixed, str) else fixed
    if isinstance(chosen, list | tuple | set) and all(isinstance(n, str) for n in chosen):
        known = list(places) if isinstance(places, dict) else list(names)
        if strangers := sorted(set(chosen).difference(known)):
            choices = f"The names are {known}." if known else _SPELLINGS
            raise ValueError(f"`fixed` names {strangers}, which the start lacks. {choices}")
        if not isinstance(places, dict):
            return np.isin(names, list(chosen))
        fixed = dict.fromkeys(chosen, True)

    xp: Any = np if is_known(fixed) else jnp

    def spread(part: Any, places: Any) -> list[Any]:
        if isinstance(part, dict) and isinstance(places, dict):  # A name that is left out is free.
            if part.keys() - places.keys():
                raise ValueError(part)
            return [leaf for name in places for leaf in spread(part.get(name, False), places[name])]
        if isinstance(part, list | tuple) and isinstance(places, list | tuple):
            return [leaf for pair in zip(part, places, strict=True) for leaf in spread(*pair)]
        if (
            not isinstance(places, int)
            and len({jax.tree.structure(part), jax.tree.structure(places)}) == 1
        ):
            return [
                m
                for p in zip(*map(jax.tree.leaves, (part, places)), strict=True)
                for m in spread(*p)
            ]
        flags = xp.asarray(part)
        if flags.dtype != bool or (flags.ndim and not isinstance(places, int | list | tuple)):
            raise ValueError(part)
        if flags.ndim and not isinstance(places, int):
            return spread(list(flags), places)
        return [xp.broadcast_to(flags, layout.shapes[i]) for i in jax.tree.leaves(places)]

    try:
        return _joined(xp, spread(fixed, places), layout)
    except (TypeError, ValueError) as error:
        shapes = layout.structure.unflatten(layout.shapes)
        raise ValueError(
            f"`fixed` does not fit the start, whose shape is {shapes}. {_SPELLINGS}"
        ) from error
