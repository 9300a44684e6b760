"""Holding the rows of a batch in NumPy's arrays, so that a device needs only a piece at a time."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp

from jaxopt_course.core.problem import STATIC
from jaxopt_course.tracing.flatten import PyTree


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _KeyData:
    """Random keys, for which NumPy has no dtype."""

    words: Any
    implementation: Any = field(metadata=STATIC)


def holds_keys(leaf: object) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def without_keys(tree: PyTree) -> PyTree:
    def plain(leaf: Any) -> Any:
        if holds_keys(leaf):
            return _KeyData(jax.random.key_data(leaf), jax.random.key_impl(leaf))
        return leaf

    return jax.tree.map(plain, tree)


def with_keys(tree: PyTree) -> PyTree:
    """The reverse of `without_keys`."""

    def is_key(node: Any) -> bool:
        return isinstance(node, _KeyData)

    def typed(node: Any) -> Any:
        if is_key(node):
            return jax.random.wrap_key_data(node.words, impl=node.implementation)
        return node

    return jax.tree.map(typed, tree, is_leaf=is_key)
