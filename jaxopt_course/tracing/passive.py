"""Telling the unknowns in a start from its passive entries: settings, keys and a model's state.

Equinox and Flax are no dependencies. A start can hold one of their models only if the user has
imported that library, so their classes are looked up among the modules that are already loaded.
"""

import inspect
import re
import sys
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from numbers import Number
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

PyTree = Any


class _Role(Enum):
    UNKNOWN = auto()
    STATE = auto()  # A passive array, or a variable of Flax that is no parameter.


class _Setting(NamedTuple):
    """A passive entry that is no array. Its type is kept because 1 == 1.0 == True."""

    kind: type
    value: Any


class _Tied(NamedTuple):
    """A variable of Flax that the model has used before, at this entry."""

    first: int


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Passive:
    """All of a start but its unknowns. Those are the same tree, with None for each other entry."""

    state: list[PyTree]
    structure: Any = field(metadata={"static": True})
    roles: tuple[_Role | _Setting | _Tied, ...] = field(metadata={"static": True})

    @classmethod
    def of(cls, tree: PyTree) -> "Passive | None":
        """None if every entry is an unknown, or if none would be."""
        if _is_entry(tree):
            return None
        entries, structure = jax.tree.flatten(tree, is_leaf=_is_entry)
        roles, variables = [], dict[int, int]()
        for i, (entry, role) in enumerate(zip(entries, _roles(tree, _Place()), strict=True)):
            first = variables.setdefault(id(entry), i) if _is_variable(entry) else i
            roles.append(role if first == i else _Tied(first))
        if not 0 < roles.count(_Role.UNKNOWN) < len(roles):
            return None
        return cls([], structure, tuple(roles)).as_in(tree)

    def as_in(self, tree: PyTree) -> "Passive":
        """With the state of a tree like the start."""
        return replace(self, state=[e for e, role in self._entries(tree) if role is _Role.STATE])

    def unknowns_of(self, tree: PyTree) -> PyTree:
        kept = (entry if role is _Role.UNKNOWN else None for entry, role in self._entries(tree))
        return self.structure.unflatten(kept)

    def around(self, unknowns: PyTree) -> PyTree:
        """A tree like the start. Its variables are copies, since a model may change them."""
        state, entries = iter(jax.tree.map(lambda leaf: leaf, self.state)), list[Any]()
        for entry, role in self._entries(unknowns):
            if isinstance(role, _Setting):
                entries.append(role.value)
            elif isinstance(role, _Tied):
                entries.append(entries[role.first])
            else:
                entries.append(entry if role is _Role.UNKNOWN else next(state))
        return self.structure.unflatten(entries)

    def _entries(self, tree: PyTree) -> Iterator[tuple[Any, Any]]:
        return zip(self.structure.flatten_up_to(tree), self.roles, strict=True)


def is_list_of_numbers(node: Any) -> bool:
    def holds_numbers(item: Any) -> bool:
        if isinstance(item, list):
            return bool(item) and all(map(holds_numbers, item))
        return isinstance(item, Number) or getattr(item, "shape", None) == ()

    return isinstance(node, list) and holds_numbers(node)


class _Place(NamedTuple):
    """What surrounds an entry."""

    in_equinox: bool = False
    in_flax: bool = False
    declared: frozenset[str] = frozenset()  # The words in the annotation of its field.
    in_layer: bool = False  # Whether one of Equinox's own classes declares that field.


def _is_from(module: str, name: str, node: Any) -> bool:
    return isinstance(node, getattr(sys.modules.get(module), name, ()))


def _is_variable(node: Any) -> bool:
    return _is_from("flax.nnx", "Variable", node)


def _is_entry(node: Any) -> bool:
    return is_list_of_numbers(node) or _is_variable(node) or jax.tree_util.all_leaves([node])


def _roles(node: PyTree, place: _Place) -> Iterator[_Role | _Setting]:
    """That of each entry, in order."""
    if _is_entry(node):
        has_arrays = any(isinstance(v, jax.Array | np.ndarray) for v in jax.tree.leaves(node))
        passive = _Role.STATE if has_arrays or _is_variable(node) else _Setting(type(node), node)
        yield _Role.UNKNOWN if _is_unknown(node, place) else passive
        return
    place = place._replace(
        in_equinox=place.in_equinox or _is_from("equinox", "Module", node),
        in_flax=place.in_flax or _is_from("flax.nnx", "Module", node),
    )
    fields = {
        name: (annotation, base.__module__)
        for base in reversed(type(node).__mro__)
        for name, annotation in inspect.get_annotations(base).items()
    }
    for (key,), child in jax.tree.leaves_with_path(node, is_leaf=lambda part: part is not node):
        own = place
        if (name := getattr(key, "name", None)) in fields:
            annotation, module = fields[name]
            words = frozenset(re.findall(r"\w+", str(annotation)))
            own = place._replace(declared=words, in_layer=module.startswith("equinox."))
        yield from _roles(child, own)


def _is_unknown(entry: Any, place: _Place) -> bool:
    """What is neither a number nor known to be passive counts, so that it is refused later."""
    if place.in_flax or _is_variable(entry):
        return _is_from("flax.nnx", "Param", entry)
    if callable(entry) or isinstance(entry, str | bytes):
        return False
    numbers = jax.tree.leaves(entry)
    if not all(isinstance(v, Number | np.generic | np.ndarray | jax.Array) for v in numbers):
        return not place.in_equinox
    dtypes = [v.dtype if hasattr(v, "dtype") else np.dtype(type(v)) for v in numbers]
    if _is_key(numbers[0]) or all(dtype == np.bool for dtype in dtypes):
        return False
    if "float" in place.declared:  # In a layer, that is a setting such as the rate of dropout.
        return not place.in_layer or "Array" in place.declared
    is_integer = all(jnp.issubdtype(dtype, jnp.integer) for dtype in dtypes)
    return not (is_integer and (place.in_equinox or "int" in place.declared))


def _is_key(value: Any) -> bool:
    """The older kind of key, from `jax.random.PRNGKey`, is a pair of 32-bit words."""
    return isinstance(value, jax.Array) and (
        jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
        or (value.dtype == np.uint32 and value.shape[-1:] == (2,))
    )
