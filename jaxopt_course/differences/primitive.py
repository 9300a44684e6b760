"""A JAX operation that calls a function on the host, and whose derivatives are differences.

Its derivative is another call, which returns the whole Jacobian in the operands that have a
tangent. The product with that matrix is plain JAX, so both modes and `vmap` work on it.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxopt_course.differences.request import Callee, Request, Setting
from jaxopt_course.tracing.flatten import Layout
from jaxopt_course.tracing.host import call_host
from jaxopt_course.tracing.jaxprs import is_inexact

HOST_CALL = "differenced_callback"
# A derivative of this many entries takes 0.5 GB in float64.
LARGEST_DERIVATIVE = 2**26

_SETTINGS = len(Setting._fields)


def call_differenced(
    callee: Callee, setting: Setting, arguments: Sequence[Any], is_rough: bool = False
) -> list[Array]:
    return _call.bind(*setting, *arguments, request=Request(callee, is_rough))


def _types(*operands: Any, request: Request) -> list[Any]:
    if not request.orders:
        return [jax.core.ShapedArray(kind.shape, kind.dtype) for kind in request.callee.outputs]
    layouts = [_layout(request.callee.outputs)]
    layouts += [_layout([operands[_SETTINGS + i] for i in group]) for group in request.orders]
    shape = tuple(layout.size for layout in layouts)
    if np.prod(shape, dtype=float) > LARGEST_DERIVATIVE:
        raise ValueError(
            f"Differences would fill a {' x '.join(f'{size:,}' for size in shape)} array, and the "
            f"limit is {LARGEST_DERIVATIVE:,} entries. Write the function with jax.numpy."
        )
    return [jax.core.ShapedArray(shape, layouts[0].dtype)]


def _layout(arrays: Sequence[Any]) -> Layout:
    """Of those that can have a derivative."""
    smooth = list(filter(is_inexact, arrays))
    shapes, dtypes = tuple(a.shape for a in smooth), tuple(a.dtype for a in smooth)
    return Layout(jax.tree.structure([0] * len(smooth)), shapes, dtypes)


def _as_callback(*operands: Any, request: Request) -> list[Array]:
    types = _types(*map(jax.typeof, operands), request=request)
    return call_host(request, [jax.ShapeDtypeStruct(t.shape, t.dtype) for t in types], *operands)


def _at_once(*operands: Any, request: Request) -> list[Array]:
    types = _types(*map(jax.typeof, operands), request=request)
    return list(map(jnp.asarray, request(*map(np.asarray, operands)), (t.dtype for t in types)))


def _in_turn(operands: Any, axes: Any, request: Request) -> tuple[list[Array], list[int]]:
    lanes = {i: jnp.moveaxis(operands[i], a, 0) for i, a in enumerate(axes) if a is not None}

    def one(lane: dict[int, Array]) -> list[Array]:
        return _call.bind(*(lane.get(i, o) for i, o in enumerate(operands)), request=request)

    outputs = lax.map(one, lanes)
    return outputs, [0] * len(outputs)


def _jvp(primals: Any, tangents: Any, request: Request) -> tuple[list[Array], list[Any]]:
    outputs = _call.bind(*primals, request=request)
    changes = [ad.Zero(jax.typeof(output).to_tangent_aval()) for output in outputs]
    is_moving = [type(t) is not ad.Zero and is_inexact(t) for t in tangents]
    group = tuple(i for i, moves in enumerate(is_moving[_SETTINGS:]) if moves)
    if not (group and any(map(is_inexact, outputs))):
        return outputs, changes
    moving = [jnp.asarray(tangents[_SETTINGS + i]) for i in group]
    (derivative,) = _call.bind(*primals, request=request.deeper(group, any(is_moving[:_SETTINGS])))
    product = partial(jnp.matmul, precision=lax.Precision.HIGHEST)
    change = product(derivative, _layout(moving).flatten(moving).astype(derivative.dtype))
    if request.orders:
        return outputs, [change]
    parts = iter(_layout(outputs).unflatten(change))
    return outputs, [
        next(parts) if is_inexact(o) else z for o, z in zip(outputs, changes, strict=True)
    ]


_call = Primitive(HOST_CALL)
_call.multiple_results = True
_call.def_impl(_at_once)
_call.def_abstract_eval(_types)
mlir.register_lowering(_call, mlir.lower_fun(_as_callback, multiple_results=True))
batching.primitive_batchers[_call] = _in_turn
ad.primitive_jvps[_call] = _jvp
