"""Running a traced function on the host in float64, whatever types it was traced with.

Around a black box there are seldom more than a few slices and sums, which NumPy does at once. JAX
does any other operation, one at a time.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxopt_course.differences.primitive import HOST_CALL
from jaxopt_course.differences.request import widened
from jaxopt_course.tracing.jaxprs import constants_of


def interpret(jaxpr: Any, constants: Sequence[Any], arguments: Sequence[Any]) -> list[Any]:
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def read(atom: Any) -> Any:
        return widened(atom.val) if isinstance(atom, core.Literal) else known[atom]

    for equation in jaxpr.eqns:
        results = _results(equation, list(map(read, equation.invars)))
        known |= zip(equation.outvars, results, strict=True)
    return list(map(read, jaxpr.outvars))


def _results(equation: Any, operands: list[Any]) -> Sequence[Any]:
    name, params = equation.primitive.name, equation.params
    if name == HOST_CALL:
        return params["request"](*operands)
    if name in _CALLS:
        body = params[_CALLS[name]]
        return interpret(
            getattr(body, "jaxpr", body), list(map(_held, constants_of(body))), operands
        )
    kinds = [atom.aval for atom in (*equation.invars, *equation.outvars)]
    if name in _BY_NUMPY and all(isinstance(k.dtype, np.dtype) for k in kinds):
        return [_BY_NUMPY[name](kinds[-1], params, *operands)]
    if name == "unstack":
        return list(np.moveaxis(operands[0], params["axis"], 0))
    if name in _BY_UFUNC and kinds[0].dtype.kind in "fc":
        return [_BY_UFUNC[name](*operands)]
    return list(map(_held, _by_jax(equation, operands)))


def _by_jax(equation: Any, operands: list[Any]) -> list[Any]:
    """An operation that holds a program, or leaves JAX, keeps the types that it was traced with."""
    primitive, params = equation.primitive, equation.params
    with jax.enable_x64(True):
        if primitive.name in _OPAQUE or any(True for _ in core.jaxprs_in_params(params)):
            pairs = zip(operands, equation.invars, strict=True)
            operands = [a.astype(v.aval.dtype) if _is_numpy(a) else a for a, v in pairs]
        else:
            params = {k: _wide(v) if isinstance(v, np.dtype) else v for k, v in params.items()}
        results = primitive.bind(*operands, **params)
    return results if primitive.multiple_results else [results]


def _is_numpy(value: Any) -> bool:
    return isinstance(value, np.ndarray | np.generic)


def _wide(dtype: np.dtype) -> np.dtype:
    return widened(np.zeros(0, dtype)).dtype


def _held(value: Any) -> Any:
    """A random key stays with JAX."""
    return value if jax.dtypes.issubdtype(value.dtype, jax.dtypes.extended) else widened(value)


def _slice(kind: Any, params: Any, array: Any) -> Any:
    strides = params["strides"] or [1] * array.ndim
    return array[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]


def _reshape(kind: Any, params: Any, array: Any) -> Any:
    order = params["dimensions"]
    return np.reshape(array if order is None else np.transpose(array, order), kind.shape)


def _squeeze(kind: Any, params: Any, array: Any) -> Any:
    return np.reshape(array, kind.shape)


def _broadcast(kind: Any, params: Any, array: Any) -> Any:
    shape = np.ones(kind.ndim, int)
    shape[list(params["broadcast_dimensions"])] = np.shape(array)
    return np.broadcast_to(np.reshape(array, shape), kind.shape)


def _concatenate(kind: Any, params: Any, *arrays: Any) -> Any:
    return np.concatenate(arrays, params["dimension"])


def _convert(kind: Any, params: Any, array: Any) -> Any:
    return np.asarray(array if kind.dtype.kind == "c" else np.real(array), _wide(kind.dtype))


_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}
_OPAQUE = frozenset({"pure_callback", "io_callback", "ffi_call", "bitcast_convert_type"})
_BY_NUMPY: dict[str, Callable[..., Any]] = {
    "slice": _slice,
    "reshape": _reshape,
    "broadcast_in_dim": _broadcast,
    "convert_element_type": _convert,
    "squeeze": _squeeze,
    "concatenate": _concatenate,
}
_BY_UFUNC: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
}
