"""Spreading an option over the unknowns: bounds, fixed flags and the weights of a penalty."""

import math
from collections import OrderedDict
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_course.tracing.flatten import Layout, PyTree, is_known


class Misfit(ValueError):
    """Its text says why an option does not fit x, if the shapes do not say it all."""


def per_leaf(
    given: PyTree, layout: Layout, missing: float, shapes: Sequence[tuple[int, ...]] = ()
) -> list[Any]:
    """An array for each leaf of x, which broadcasts to that leaf's shape or to its `shapes`.

    A number stands for everything below its place in x. None, or a name that is left out of a
    dict, stands for `missing`. A vector may also list all the entries below its place in order.
    The arrays are flags if `missing` is one, and otherwise have the dtype of the unknowns.
    """
    shapes = shapes or layout.shapes
    are_flags = isinstance(missing, bool)

    def spread(part: PyTree, places: PyTree) -> list[Any]:
        if isinstance(part, np.ndarray) and part.dtype.hasobject:
            part = part.tolist()
        part = jax.tree.map(
            lambda v: missing if v is None else v, part, is_leaf=lambda v: v is None
        )
        if any(map(np.iscomplexobj, jax.tree.leaves(part))):
            raise Misfit
        array = (np if is_known(part) else jnp).asarray(part, None if are_flags else layout.dtype)
        if are_flags and array.dtype != bool:
            raise Misfit
        own = [shapes[i] for i in jax.tree.leaves(places)]
        ends = np.cumsum([0, *map(math.prod, own)])
        if array.shape == (ends[-1],):
            if _has_names(places):
                raise Misfit("x is a dict, so its entries cannot go by position.")
            return [array[ends[i] : ends[i + 1]].reshape(shape) for i, shape in enumerate(own)]
        if any(np.broadcast_shapes(array.shape, shape) != shape for shape in own):
            raise Misfit
        return [array] * len(own)

    def walk(part: PyTree, places: PyTree) -> list[Any]:
        if places is None:  # The start has no unknown here.
            return []
        if isinstance(part, dict) and isinstance(places, dict):
            if strangers := list(part.keys() - places.keys()):
                raise Misfit(f"x does not have the name {strangers}.")
            return [array for name in places for array in walk(part.get(name), places[name])]
        # Beside a tuple of unknowns, a list of numbers is one array. Flags go one to each unknown.
        is_sequence = isinstance(part, list | tuple) or (are_flags and np.ndim(part) > 0)
        if is_sequence and isinstance(places, list | tuple):
            is_array = not are_flags and type(part) is list and type(places) is not list
            if len(part) == len(places) and not is_array:
                return [array for pair in zip(part, places, strict=True) for array in walk(*pair)]
        is_whole = part is None or type(part) is list or jax.tree_util.all_leaves([part])
        if is_whole or isinstance(places, int):
            return spread(part, places)
        structure: Any
        children, structure = jax.tree.flatten(places, is_leaf=lambda node: node is not places)
        pairs = zip(structure.flatten_up_to(part), children, strict=True)
        return [array for pair in pairs for array in walk(*pair)]

    try:
        return walk(given, layout.structure.unflatten(range(len(shapes))))
    except Misfit:
        raise
    except (TypeError, ValueError) as error:
        raise Misfit from error


def per_unknown(given: PyTree, layout: Layout, missing: float) -> Any:
    """The same as one vector, in which a complex leaf has its entries twice."""
    arrays = per_leaf(given, layout, missing)
    xp: ModuleType = np if is_known(arrays) else jnp
    parts = []
    for array, shape, dtype in zip(arrays, layout.shapes, layout.dtypes, strict=True):
        parts += [xp.broadcast_to(array, shape).ravel()] * (2 if dtype.kind == "c" else 1)
    return xp.concatenate(parts)


def misfit(what: str, layout: Layout, error: Misfit, advice: str) -> ValueError:
    shapes = layout.structure.unflatten(layout.shapes)
    return ValueError(" ".join([f"{what} x, whose shape is {shapes}.", *error.args, advice]))


def _has_names(tree: PyTree) -> bool:
    """A dict's entries lie in the order of their sorted keys, which few would guess."""

    def is_named(node: PyTree) -> bool:
        return isinstance(node, dict) and not isinstance(node, OrderedDict) and len(node) > 1

    return any(map(is_named, jax.tree.leaves(tree, is_leaf=is_named)))
