"""The form of a pytree of arrays, for comparing it with another and for error messages."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_course.tracing.flatten import PyTree


@dataclass(frozen=True)
class Shapes:
    """Those of a pytree of arrays, and whether each holds reals, complex numbers or booleans."""

    structure: Any
    arrays: tuple[tuple[tuple[int, ...], str], ...]

    @classmethod
    def of(cls, tree: PyTree) -> "Shapes":
        leaves, structure = jax.tree.flatten(tree)
        kinds = (kind if (kind := jnp.result_type(v).kind) in "bc" else "f" for v in leaves)
        return cls(structure, tuple(zip(map(np.shape, leaves), kinds, strict=True)))

    def __str__(self) -> str:
        words = [f"{'complex ' * (kind == 'c')}shape {shape}" for shape, kind in self.arrays]
        return str(self.structure.unflatten(words)).replace("'", "")
