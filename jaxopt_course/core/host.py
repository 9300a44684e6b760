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


def call_host(function: Callable[..., Any], like: Any, *arguments: Any) -> Array:
    """`function(*arguments)`, which gets NumPy arrays and returns a real one such as `like`."""
    kind = jax.typeof(like)
    shape, dtype = kind.shape, np.dtype(kind.dtype)
    on_host, words = _with_words(function, arguments)

    def answer(*words: Any) -> np.ndarray:
        result = np.asarray(on_host(*words), dtype)
        return result[..., None].view(np.uint32) if _is_wide(dtype) else result

    sent = ((*shape, 2), np.uint32) if _is_wide(dtype) else (shape, dtype)
    result = jax.pure_callback(
        answer, jax.ShapeDtypeStruct(*sent), *words, vmap_method="sequential"
    )
    return lax.bitcast_convert_type(result, dtype) if _is_wide(dtype) else result


def tell_host(function: Callable[..., Any], *arguments: Any) -> None:
    """The same for a function that is called only for its effect."""
    on_host, words = _with_words(partial(_ignoring_result, function), arguments)
    jax.debug.callback(on_host, *words)


def _ignoring_result(function: Callable[..., Any], *arguments: Any) -> None:
    function(*arguments)


def _is_wide(dtype: np.dtype) -> bool:
    return dtype.kind in "fiu" and dtype.itemsize == 8


def _with_words(function: Callable[..., Any], arguments: Any) -> tuple[Callable[..., Any], list]:
    """The leaves as they are to be sent, and the function in terms of those."""
    leaves, structure = jax.tree.flatten(arguments)
    leaves = [jnp.asarray(lax.stop_gradient(leaf)) for leaf in leaves]
    dtypes = [np.dtype(leaf.dtype) for leaf in leaves]

    def sent(leaf: Array) -> Array:
        if leaf.dtype == np.complex128:
            leaf = jnp.stack([leaf.real, leaf.imag], axis=-1)
            return lax.bitcast_convert_type(leaf, np.uint32).reshape(*leaf.shape[:-1], 4)
        return lax.bitcast_convert_type(leaf, np.uint32) if _is_wide(leaf.dtype) else leaf

    def received(words: Any, dtype: np.dtype) -> np.ndarray:
        words = np.asarray(words)
        return words if words.dtype == dtype else np.ascontiguousarray(words).view(dtype)[..., 0]

    def on_host(*words: Any) -> Any:
        return function(*jax.tree.unflatten(structure, map(received, words, dtypes)))

    return on_host, list(map(sent, leaves))
