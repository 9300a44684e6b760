"""Reading the matrices and vectors of a program, as dense or as sparse ones."""

from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_course.api.sparsity import places_of, remembered
from jaxopt_course.linalg.sparse.matrix import Pattern, Sparse
from jaxopt_course.tracing.equality import by_value
from jaxopt_course.tracing.flatten import is_known


def length(vector: Any) -> int:
    return 0 if vector is None else sum(map(np.size, jax.tree.leaves(vector)))


def is_sparse(matrix: Any) -> bool:
    return hasattr(matrix, "todense")


def has_known_pattern(matrix: Any) -> bool:
    return is_known([getattr(matrix, name, None) for name in ("indices", "indptr")])


def as_dense(name: str, value: Any, shape: tuple[int, ...], dtype: Any) -> Any:
    if value is None and (name == "P" or not shape[0]):
        return None if name == "P" else np.zeros(shape, dtype)
    if is_sparse(value):
        value = value.todense()
    try:
        array = np.asarray(value) if is_known(value) else jnp.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"`{name}` must hold numbers, in rows of equal length.") from error
    _require_fit(name, None if value is None else array, shape)
    return array.reshape(shape).astype(dtype)


def as_sparse(name: str, value: Any, shape: tuple[int, int], dtype: Any) -> Sparse | None:
    """Entries in the same place are added, and P is replaced by its symmetric part."""
    if not (is_sparse(value) and value.shape == shape):
        if is_sparse(value):
            _require_fit(name, value, shape)
        if (value := as_dense(name, value, shape, dtype)) is None:
            return None
    _require_fit(name, value, shape)
    rows, columns, values = places_of(value)
    xp: ModuleType = np if is_known(values) else jnp
    values = xp.asarray(values, dtype)
    if name == "P":
        rows, columns, values = np.r_[rows, columns], np.r_[columns, rows], xp.tile(values / 2, 2)

    def arrange() -> tuple[Pattern, np.ndarray]:
        kept, slots = np.unique(rows.astype(np.int64) * shape[1] + columns, return_inverse=True)
        return Pattern(kept // shape[1], kept % shape[1], shape), slots

    pattern, slots = remembered((as_sparse, shape, by_value((rows, columns))), arrange)
    if xp is np:
        return Sparse(np.bincount(slots, values, pattern.size).astype(dtype), pattern)
    return Sparse(jnp.zeros(pattern.size, dtype).at[slots].add(values), pattern)


def _require_fit(name: str, array: Any, shape: tuple[int, ...]) -> None:
    if array is not None and array.dtype.kind not in "biuf":
        raise TypeError(f"`{name}` must hold real numbers.")
    fits = array is not None and [d for d in array.shape if d != 1] == [d for d in shape if d != 1]
    if array is None or not (fits or np.prod(array.shape) == shape[0] == 0):
        found = "is missing" if array is None else f"has shape {array.shape}"
        raise ValueError(
            f"`{name}` {found}, but the lengths of the costs and of the right-hand sides call "
            f"for shape {shape}."
        )
