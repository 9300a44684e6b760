"""Tracing the user's function once, and finding that trace again on the next call."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_course.core.derivatives import Modes
from jaxopt_course.core.fingerprint import fingerprint, holds_tracer
from jaxopt_course.core.flatten import Layout
from jaxopt_course.core.indices import require_indices_in_range
from jaxopt_course.core.jaxprs import Program

# A cached trace keeps its compiled solves and its closed-over arrays alive.
CACHE_SIZE = 64

Adapter = Callable[[Any], tuple[Array, dict[str, Any]]]

_NEEDS_A_VALUE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


@dataclass(frozen=True, eq=False)
class Traced:
    """A pure function from `(vector, data)` to `(output, fields for the Result)`."""

    program: Program
    layout: Layout
    precision: np.dtype
    captured_count: int
    data_count: int  # Any further data, such as bounds, is not the function's.
    modes: dict[str, Modes] = field(default_factory=dict)
    checks: set[str] = field(default_factory=set)  # Slow ones that it has passed.
    plans: dict[Hashable, Any] = field(default_factory=dict)
    patterns: dict[Hashable, Any] = field(default_factory=dict)  # Of sparse Jacobians.

    def __call__(self, x: Array, data: list[Any]) -> Any:
        arguments = data[self.captured_count : self.data_count]
        return self.program(data[: self.captured_count], x, arguments)


_cache: OrderedDict[Hashable, tuple[Traced, list[Any]]] = OrderedDict()
_lock = threading.Lock()


def trace(
    function: Callable[..., Any], layout: Layout, args: tuple, has_aux: bool, adapt: Adapter
) -> tuple[Traced, list[Any]]:
    """The trace of `function(x, *args)`, and its data: closed-over values, then arguments.

    Arrays and floats among `args` are traced, so that new values reuse the trace. Everything
    else is fixed. If the function needs the value of a traced argument, to branch on it or to
    pass it to NumPy, all the arguments that have a value are fixed.
    """
    leaves, structure = jax.tree.flatten(args)

    def key(free: list[int]) -> Hashable:
        fixed = [leaves[i] for i in sorted(set(range(len(leaves))).difference(free))]
        types = tuple((i, jax.typeof(leaves[i])) for i in free)
        return fingerprint((function, fixed)), types, layout, structure, has_aux, adapt, _context()

    def call(x: Any, values: dict[int, Any]) -> Any:
        filled = [values.get(i, leaf) for i, leaf in enumerate(leaves)]
        try:
            return function(x, *jax.tree.unflatten(structure, filled))
        except (IndexError, TypeError, ValueError) as error:
            error.add_note(f"The unknowns have shape {jax.tree.map(jnp.shape, x)}.")
            if len(args) == 1 and isinstance(args[0], list):
                error.add_note("A list in `args` is one argument. For several, pass a tuple.")
            raise

    numeric = [i for i, leaf in enumerate(leaves) if _is_data(leaf)]
    abstract = [i for i in numeric if isinstance(leaves[i], jax.core.Tracer)]
    choices = [numeric] if numeric == abstract else [numeric, abstract]
    keys = []
    for free in choices:
        keys.append(key(free))
        if entry := _recall(keys[-1]):
            return entry[0], entry[1] + [leaves[i] for i in free]

    for free, before in zip(choices, keys, strict=True):
        try:
            traced, captured = _trace(call, layout, {i: leaves[i] for i in free}, has_aux, adapt)
        except _NEEDS_A_VALUE as error:
            if free is choices[-1]:
                raise TypeError(_untraceable(error)) from error
            continue
        if not holds_tracer(before) and not any(isinstance(c, jax.core.Tracer) for c in captured):
            # The second key differs if tracing changed something, such as a call counter.
            _remember({before, key(free)}, (traced, captured))
        break
    return traced, captured + [leaves[i] for i in free]


def split_aux(output: Any, has_aux: bool) -> tuple[Any, Any]:
    if not has_aux:
        return output, None
    if not (isinstance(output, tuple | list) and len(output) == 2):
        raise TypeError("With has_aux=True the function must return a pair (value, aux).")
    return output[0], output[1]


def _context() -> Hashable:
    """The settings of JAX that a trace has built in."""
    return (
        jax.dtypes.canonicalize_dtype(float),
        jax.sharding.get_abstract_mesh(),
        jax.config.jax_default_matmul_precision,  # type: ignore[attr-defined, unused-ignore]
    )


def _is_data(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray):
        return leaf.dtype.kind in "biufc" and not isinstance(leaf, np.ma.MaskedArray)
    return isinstance(leaf, jax.Array | float | complex | np.inexact)


def _trace(
    call: Callable[[Any, dict[int, Any]], Any],
    layout: Layout,
    values: dict[int, Any],
    has_aux: bool,
    adapt: Adapter,
) -> tuple[Traced, list[Any]]:
    dtypes = list(layout.dtypes)

    def flat(x: Array, data: list[Any]) -> tuple[Array, dict[str, Any]]:
        arguments = dict(zip(values, data, strict=True))
        output, aux = split_aux(call(layout.unflatten(x), arguments), has_aux)
        array, fields = adapt(output)
        if jnp.issubdtype(array.dtype, jnp.floating):
            dtypes.append(array.dtype)
        return array.astype(layout.dtype), fields | {"aux": aux}

    vector = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
    program, captured = Program.trace(flat, vector, list(values.values()))
    require_indices_in_range(program.jaxpr)
    precision = max((jnp.finfo(dtype) for dtype in dtypes), key=lambda info: float(info.eps)).dtype
    return Traced(program, layout, precision, len(captured), len(captured) + len(values)), captured


def _untraceable(error: Exception) -> str:
    if isinstance(error, jax.errors.TracerBoolConversionError):
        cause = "branches on x with `if`, `while`, `min` or `max`"
        mend = "Use jnp.where, jnp.minimum, jnp.maximum or jax.lax.cond"
    elif isinstance(error, jax.errors.TracerArrayConversionError):
        cause = "passes x to NumPy, SciPy or pandas"
        mend = "Use jax.numpy (jnp) and jax.scipy, and turn columns into arrays with .to_numpy()"
    elif isinstance(error, jax.errors.NonConcreteBooleanIndexError):
        cause = "selects with a mask that depends on x"
        mend = "Use jnp.where(mask, values, 0)"
    else:
        cause = "turns x into a Python number, with `float`, `int` or `math`"
        mend = "Keep it an array and use jax.numpy (jnp)"
    return f"JAX cannot trace the function, because it {cause}. {mend}."


def _recall(key: Hashable) -> Any:
    with _lock:
        entry = _cache.get(key)
        if entry:
            _cache.move_to_end(key)
        return entry


def _remember(keys: set[Hashable], entry: Any) -> None:
    with _lock:
        _cache.update(dict.fromkeys(keys, entry))
        while len(_cache) > CACHE_SIZE:
            _cache.popitem(last=False)
