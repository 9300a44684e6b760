"""Calling Python from a compiled program, with every digit of the arrays.

JAX runs such a call in a thread of its own, where `with jax.enable_x64():` does not hold, and would
narrow 64-bit numbers there. So they travel as pairs of 32-bit words.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def call_host(function: Callable[..., Any], like: Any, *arguments: Any) -> Any:
    """`function(*arguments)`, which gets NumPy arrays and returns a pytree such as `like`."""
    structure: Any = jax.tree.structure(like)
    kinds = jax.tree.leaves(like)
    kinds = [jax.ShapeDtypeStruct(jnp.shape(kind), jnp.result_type(kind)) for kind in kinds]
    on_host, words = _with_words(function, arguments)

    def answer(*words: Any) -> list[np.ndarray]:
        results = zip(structure.flatten_up_to(on_host(*words)), kinds, strict=True)
        with np.errstate(over="ignore"):
            arrays = [np.asarray(result, kind.dtype, order="C") for result, kind in results]
        return [a[..., None].view(np.uint32) if _count_words(a.dtype) else a for a in arrays]

    sent = [
        jax.ShapeDtypeStruct((*kind.shape, count), np.uint32) if count else kind
        for kind in kinds
        for count in [_count_words(kind.dtype)]
    ]
    results = jax.pure_callback(answer, sent, *words, vmap_method="sequential")
    return structure.unflatten(map(_joined, results, (kind.dtype for kind in kinds)))


def tell_host(function: Callable[..., Any], *arguments: Any) -> None:
    """The same for a function that is called only for its effect."""
    on_host, words = _with_words(partial(_ignoring_result, function), arguments)
    jax.debug.callback(on_host, *words)


def _ignoring_result(function: Callable[..., Any], *arguments: Any) -> None:
    function(*arguments)


def _count_words(dtype: np.dtype) -> int:
    """Zero for a type that travels as it is."""
    return 4 if dtype == np.complex128 else 2 * (dtype.kind in "fiu" and dtype.itemsize == 8)


def _split(leaf: Array) -> Array:
    if leaf.dtype == np.complex128:
        return jnp.concatenate([_split(leaf.real), _split(leaf.imag)], axis=-1)
    return lax.bitcast_convert_type(leaf, np.uint32) if _count_words(leaf.dtype) else leaf


def _joined(words: Array, dtype: np.dtype) -> Array:
    if dtype == np.complex128:
        return lax.complex(*(_joined(half, np.dtype(float)) for half in jnp.split(words, 2, -1)))
    return lax.bitcast_convert_type(words, dtype) if _count_words(dtype) else words


def _with_words(function: Callable[..., Any], arguments: Any) -> tuple[Callable[..., Any], list]:
    """The leaves as they are to be sent, and the function in terms of those."""
    leaves, structure = jax.tree.flatten(arguments)
    leaves = [jnp.asarray(lax.stop_gradient(leaf)) for leaf in leaves]
    dtypes = [np.dtype(leaf.dtype) for leaf in leaves]

    def received(words: Any, dtype: np.dtype) -> np.ndarray:
        words = np.asarray(words)
        return words if words.dtype == dtype else np.ascontiguousarray(words).view(dtype)[..., 0]

    def on_host(*words: Any) -> Any:
        return function(*jax.tree.unflatten(structure, map(received, words, dtypes)))

    return on_host, list(map(_split, leaves))
