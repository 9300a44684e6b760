"""Between the user's pytree and the one real vector that methods work on."""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_course.tracing.passive import Passive, is_list_of_numbers

PyTree = Any


def is_known(*values: PyTree) -> bool:
    """Whether none of them is traced."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def as_arrays(tree: PyTree) -> PyTree:
    """The same tree with arrays as leaves. A list of numbers becomes one array."""
    return jax.tree.map(jnp.asarray, tree, is_leaf=is_list_of_numbers)


def real_parts(leaves: list[Array]) -> list[Array]:
    """Each leaf as one real vector, or as two if it is complex."""
    parts = []
    for leaf in map(jnp.ravel, leaves):
        parts += [leaf.real, leaf.imag] if jnp.iscomplexobj(leaf) else [leaf]
    return parts


def real_vector(arrays: Sequence[Any]) -> np.ndarray:
    """The same parts of known arrays, joined in NumPy."""
    parts = [np.zeros(0)]
    for array in map(np.ravel, arrays):
        parts += [array.real, array.imag] if array.dtype.kind == "c" else [array]
    return np.concatenate(parts)


def require_numbers(output: PyTree, name: str) -> None:
    if any(jnp.issubdtype(jnp.result_type(leaf), jnp.bool) for leaf in jax.tree.leaves(output)):
        raise TypeError(
            f"`{name}` must return real numbers, but it returned True or False. For a == b or "
            "a <= b return the difference, and not the comparison."
        )


def as_vector(output: PyTree, name: str) -> tuple[Array, PyTree]:
    """What the function called `name` returned: as one real vector, and as a tree of arrays."""
    tree = as_arrays(output)
    require_numbers(tree, name)
    parts = real_parts(jax.tree.leaves(tree))
    if not any(part.size for part in parts):
        raise ValueError(f"`{name}` must return at least one number, but it returned none.")
    with jax.numpy_dtype_promotion("standard"):
        return jnp.concatenate(parts), tree


def _as_leaf(leaf: Any, name: str) -> Any:
    if isinstance(leaf, jax.Array) or type(leaf) in (bool, int, float, complex):
        return float(leaf) if type(leaf) in (bool, int) else leaf
    try:
        array = np.asarray(leaf)
    except jax.errors.TracerArrayConversionError:
        return jnp.asarray(leaf)
    except ValueError as error:
        raise ValueError(
            f"`{name}` holds lists of unequal lengths. Use a tuple or a dict of arrays."
        ) from error
    if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
        raise TypeError(
            f"`{name}` must hold only numbers and arrays, but it holds {leaf!r}. Pass "
            "settings through `args`, and register your own classes as pytrees."
        )
    return array.astype(float) if array.dtype.kind in "biu" else array


@dataclass(frozen=True)
class Layout:
    """Where each leaf of a pytree sits in the vector.

    A complex leaf takes twice its size: its real parts, then its imaginary parts.
    """

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]
    # The rest of a start. It may hold traced arrays, so `trace` moves it into the `Function`.
    passive: Passive | None = field(default=None, compare=False)

    @classmethod
    def of(cls, tree: PyTree, name: str) -> tuple["Layout", list[Array]]:
        """The layout of the argument called `name`, and its leaves."""
        leaves, structure = jax.tree.flatten(tree, is_leaf=is_list_of_numbers)
        leaves = [_as_leaf(leaf, name) for leaf in leaves]
        types = [jax.typeof(leaf) for leaf in leaves]
        if not any(kind.size for kind in types):
            raise ValueError(f"`{name}` is empty. It must hold at least one number.")
        return cls(structure, tuple(t.shape for t in types), _float_dtypes(types)), leaves

    @classmethod
    def of_start(cls, tree: PyTree, name: str) -> tuple["Layout", list[Array]]:
        """The same for a tree in which not every entry need be an unknown."""
        if (passive := Passive.of(tree)) is None:
            return cls.of(tree, name)
        layout, leaves = cls.of(passive.unknowns_of(tree), name)
        return replace(layout, passive=passive), leaves

    def whole(self, unknowns: PyTree) -> PyTree:
        """The tree that the user's functions take."""
        return self.passive.around(unknowns) if self.passive else unknowns

    @functools.cached_property
    def dtype(self) -> np.dtype:
        """The vector's dtype: the widest among the leaves."""
        return max((np.finfo(d).dtype for d in self.dtypes), key=lambda d: d.itemsize)

    @property
    def sizes(self) -> list[int]:
        return [
            math.prod(shape) * (2 if dtype.kind == "c" else 1)
            for shape, dtype in zip(self.shapes, self.dtypes, strict=True)
        ]

    @functools.cached_property
    def starts(self) -> list[int]:
        """Where each leaf begins, and where the last ends."""
        return list(itertools.accumulate(self.sizes, initial=0))

    @property
    def size(self) -> int:
        return self.starts[-1]

    @property
    def placeholder(self) -> PyTree:
        """The pytree, with shapes and dtypes as leaves."""
        return self.structure.unflatten(map(jax.ShapeDtypeStruct, self.shapes, self.dtypes))

    def flatten(self, leaves: list[Array]) -> Array:
        parts = real_parts(leaves)
        return jnp.concatenate([lax.convert_element_type(p, self.dtype) for p in parts])

    def unflatten(self, vector: Array) -> PyTree:
        """The pytree for a vector. Leading axes, such as a history's, are kept."""
        leaves = (self.leaf(vector, i) for i in range(len(self.shapes)))
        return jax.tree.unflatten(self.structure, leaves)

    def leaf(self, vector: Array, i: int) -> Array:
        dtype = self.dtypes[i]
        part = vector[..., self.starts[i] : self.starts[i + 1]].astype(np.finfo(dtype).dtype)
        if dtype.kind == "c":
            part = lax.complex(*jnp.split(part, 2, axis=-1))
        return part.reshape(vector.shape[:-1] + self.shapes[i])


def _float_dtypes(types: list[Any]) -> tuple[np.dtype, ...]:
    """Floats keep their width, half precision widens, and the rest follow the floats."""
    widths = [
        {"f": t.dtype.itemsize, "V": t.dtype.itemsize, "c": t.dtype.itemsize // 2}.get(t.dtype.kind)
        if not t.weak_type
        else None
        for t in types
    ]
    default = max(filter(None, widths), default=jax.dtypes.canonicalize_dtype(float).itemsize)
    widths_in_bytes = [max(width or default, 4) for width in widths]
    return tuple(
        np.dtype(f"c{2 * width}" if t.dtype.kind == "c" else f"f{width}")
        for t, width in zip(types, widths_in_bytes, strict=True)
    )
