"""Packing the many small values that a loop carries into one array of each dtype."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaxopt_course.tracing.jaxprs import as_equation, with_parts

LARGEST_PACKED = 256


class _Packing:
    """Values of these types as flat arrays. A large value has an array to itself."""

    def __init__(self, types: Sequence[Any]) -> None:
        groups = defaultdict(list)
        for i, kind in enumerate(types):
            groups[kind.dtype, i if kind.size > LARGEST_PACKED else None].append(i)
        self._types, self._groups = types, list(groups.values())

    def pack(self, *values: Array) -> list[Array]:
        # An equation must not return its own input, hence the copies here and below.
        return [jnp.concatenate([jnp.ravel(values[i]) for i in g]).copy() for g in self._groups]

    def unpack(self, *arrays: Array) -> list[Array]:
        values: dict[int, Array] = {}
        for array, group in zip(arrays, self._groups, strict=True):
            ends = np.cumsum([self._types[i].size for i in group])
            values.update(zip(group, jnp.split(array, ends[:-1]), strict=True))
        return [values[i].reshape(kind.shape).copy() for i, kind in enumerate(self._types)]


def with_packed_state(loop: Any, edit: Callable[[Any], Any]) -> list[Any]:
    """Three equations, which pack a while loop's state, run the loop, and unpack its result.

    `edit` may change the new body, which unpacks and packs the state at its own ends.
    """
    test, body = loop.params["cond_jaxpr"].jaxpr, loop.params["body_jaxpr"].jaxpr
    of_test, of_body = loop.params["cond_nconsts"], loop.params["body_nconsts"]
    constants, state = loop.invars[: of_test + of_body], loop.invars[of_test + of_body :]
    types = [v.aval for v in loop.outvars]
    packing = _Packing(types)
    packed = jax.make_jaxpr(packing.pack)(*types).out_avals
    start, before, after, end = (list(map(core.Var, packed)) for _ in range(4))
    unpacks = as_equation(packing.unpack, before, body.invars[of_body:])
    steps = [unpacks, *body.eqns, as_equation(packing.pack, body.outvars, after)]
    step = edit(with_parts(body, [*body.invars[:of_body], *before], after, steps))

    def run(constants: list[Array], start: list[Array]) -> list[Array]:
        for_test, for_body = constants[:of_test], constants[of_test:]
        return lax.while_loop(
            lambda now: jax.core.eval_jaxpr(test, (), *for_test, *packing.unpack(*now))[0],
            lambda now: jax.core.eval_jaxpr(step, (), *for_body, *now),
            start,
        )

    return [
        as_equation(packing.pack, state, start),
        as_equation(run, [list(constants), start], end),
        as_equation(packing.unpack, end, loop.outvars),
    ]
