"""`batched`: any function of a batch, on every core and device."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_course.api.options import require_flag
from jaxopt_course.core.problem import STATIC
from jaxopt_course.engine.batching.pieces import Batch, can_run_in_pieces
from jaxopt_course.engine.batching.schedule import filled
from jaxopt_course.engine.batching.staging import holds_keys


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class _Shared:
    """The leaves of the arguments that are not mapped, with None in the places of the others."""

    leaves: list[Any]
    structure: Any = field(metadata=STATIC)


def batched(
    fun: Callable[..., Any], in_axes: Any = 0, *, progress: bool = False
) -> Callable[..., Any]:
    """A function that returns what `jax.jit(jax.vmap(fun, in_axes))` does, using all the cores.

    A direct call of it runs in pieces on every core or device, so it needs memory only for its
    data and results, and stops on Ctrl-C. It compiles a solve's rescue only if some row needs it.
    Under a transform it is plain `jax.vmap`.

    Args:
        fun: A function of arrays or pytrees. It usually holds a solve, but need not.
        in_axes: The axis to map in each argument, or None to share it, as `jax.vmap` takes them.
        progress: Whether a direct call shows a bar that counts the rows.

    Raises:
        TypeError: If `fun` is not a function, or `in_axes` or `progress` has the wrong type.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxopt_course as jc
        >>> square_roots = jc.batched(lambda a: jc.root(lambda x: x**2 - a, 1.0).x)
        >>> [round(float(x), 3) for x in square_roots(jnp.array([4.0, 9.0, 16.0]))]
        [2.0, 3.0, 4.0]
    """
    if not callable(fun):
        raise TypeError(f"`fun` must be a function, not {type(fun).__name__}.")
    require_flag("progress", progress)
    plain, in_axes = jax.vmap(fun, in_axes), tuple(in_axes) if type(in_axes) is list else in_axes
    batch = Batch(functools.partial(_on_row, fun))

    @functools.wraps(fun, updated=())
    def call(*args: Any, **kwargs: Any) -> Any:
        parts = _split((args, kwargs), (in_axes, 0)) if can_run_in_pieces() else None
        return plain(*args, **kwargs) if parts is None else batch(*parts, bool(progress))

    return call


def _on_row(fun: Callable[..., Any], row: list[Any], shared: _Shared) -> Any:
    leaves = filled([leaf is None for leaf in shared.leaves], shared.leaves, row)
    args, kwargs = jax.tree.unflatten(shared.structure, leaves)
    return fun(*args, **kwargs)


def _split(arguments: Any, in_axes: Any) -> tuple[list[Any], _Shared] | None:
    """The mapped leaves with their rows first, and the others.

    It is None if there are no rows, or if the call has a mistake, which `jax.vmap` then explains.
    """
    leaves = jax.tree.leaves(arguments)
    structure: Any = jax.tree.structure(arguments)
    try:
        axes = structure.flatten_up_to(jax.tree.broadcast(in_axes, arguments, lambda a: a is None))
        pairs = list(zip(leaves, axes, strict=True))
        lanes = [_rows_first(leaf, axis) for leaf, axis in pairs if axis is not None]
    except (TypeError, ValueError):
        return None
    if len({len(lane) for lane in lanes}) != 1 or not len(lanes[0]):
        return None
    return lanes, _Shared([leaf if axis is None else None for leaf, axis in pairs], structure)


def _rows_first(leaf: Any, axis: int) -> Any:
    if holds_keys(leaf):
        return jnp.moveaxis(leaf, axis, 0)
    if isinstance(leaf, np.ma.MaskedArray):
        raise TypeError("NumPy would drop its mask.")
    return np.moveaxis(np.asarray(leaf), axis, 0)
