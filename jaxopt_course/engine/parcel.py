"""Passing a pytree of many leaves out of a compiled program as one array.

XLA takes milliseconds to compile each output, and NumPy microseconds to cut one out.
"""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_course.core.problem import STATIC
from jaxopt_course.tracing.flatten import PyTree


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Parcel:
    vector: Array
    others: list[Any]  # The leaves of another dtype, with None in the places of the rest.
    shapes: tuple[tuple[int, ...], ...] = field(metadata=STATIC)
    structure: Any = field(metadata=STATIC)

    @classmethod
    def of(cls, tree: PyTree, dtype: np.dtype) -> "Parcel":
        leaves, structure = jax.tree.flatten(tree)
        fits = [getattr(leaf, "dtype", None) == dtype for leaf in leaves]
        inside = [leaf for leaf, is_inside in zip(leaves, fits, strict=True) if is_inside]
        others = [None if is_inside else leaf for leaf, is_inside in zip(leaves, fits, strict=True)]
        vector = jax.lax.concatenate(list(map(jnp.ravel, inside)), 0)
        return cls(vector, others, tuple(leaf.shape for leaf in inside), structure)

    def opened(self) -> PyTree:
        """It must hold values, and not tracers."""
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in self.shapes])
        parts = map(np.reshape, np.split(np.asarray(self.vector), ends[:-1]), self.shapes)
        place = self.vector.sharding if self.vector.committed else None
        arrays = iter(jax.device_put(list(parts), place))
        return self.structure.unflatten(next(arrays) if v is None else v for v in self.others)
