"""A user's function whose derivatives come from differences in the vector of unknowns."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_course.differences import records
from jaxopt_course.differences.interpreter import interpret
from jaxopt_course.differences.primitive import HOST_CALL, call_differenced
from jaxopt_course.differences.request import Setting, widened
from jaxopt_course.tracing.flatten import PyTree
from jaxopt_course.tracing.host import call_host
from jaxopt_course.tracing.jaxprs import Program, is_inexact
from jaxopt_course.tracing.output import Output
from jaxopt_course.tracing.traced import Function, Traced
from jaxopt_course.tracing.zeros import differentiated_as


class _OnHost:
    """A traced function of x, what it captures and its arguments, as a `Callee`."""

    def __init__(self, traced: Traced) -> None:
        program, captured = traced.whole_program()
        self._jaxpr = program.jaxpr
        self._constants = list(map(widened, program.constants(captured)))
        self.outputs = jax.tree.leaves(program.outputs)
        self.structure = jax.tree.structure(program.outputs)
        self.guides = jax.tree.unflatten(self.structure, range(len(self.outputs))).differentiated

    def __call__(self, *arguments: np.ndarray) -> list[np.ndarray]:
        return interpret(self._jaxpr, self._constants, arguments)


_on_host: WeakKeyDictionary[Traced, _OnHost] = WeakKeyDictionary()


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class Differenced(Function):
    """With a black box in it, all of it runs on the host. Otherwise only its derivatives do."""

    setting: Setting
    is_rough: bool = field(default=False, metadata={"static": True})

    @classmethod
    def of(cls, function: Function, setting: Setting) -> "Differenced":
        if function.traced not in _on_host:
            _on_host[function.traced] = _OnHost(function.traced)
        return cls(**vars(function), setting=setting)

    def output(self, x: Array) -> Output:
        def by_host(
            x: Array, captured: list[Any], arguments: list[Any], setting: Setting
        ) -> Output:
            leaves = call_differenced(callee, setting, [x, *captured, *arguments], self.is_rough)
            return jax.tree.unflatten(callee.structure, leaves)

        callee = _on_host.get(self.traced) or _OnHost(self.traced)
        inputs = x, self.captured, self.arguments, self.setting
        if holds_black_box(self.traced.program):
            return by_host(*inputs)
        return differentiated_as(by_host, lambda *inputs: self.traced.call(*inputs[:-1]))(*inputs)

    def opened(self, start: PyTree) -> "Differenced":
        """With a record of its own, for each solve of a batch."""
        ticket = _new_ticket(self.setting.ticket, _numbers_in((start, self)))
        return replace(self, setting=self.setting._replace(ticket=ticket))

    def count_calls(self, after: PyTree) -> Array:
        """How often the host has evaluated it, once those values have been computed."""
        return _count_calls(self.setting.ticket, _numbers_in(after))

    def noise(self, value: Array, after: Array) -> Array:
        """The error in a cost of this value, as far as the differences so far have shown it."""
        rows = self.traced.program.outputs.vector.shape
        return call_host(partial(_noise_in_cost, rows), value, self.setting.ticket, value, after)


def holds_black_box(program: Program) -> bool:
    return HOST_CALL in program.primitives


def _noise_in_cost(rows: tuple[int, ...], ticket: Any, value: Any, _: Any) -> float:
    differencer = records.record_of(int(ticket))[0].basis.differencer
    if not rows:
        return differencer.error(abs(float(value))) + differencer.hidden_decrease
    length = (2 * abs(float(value))) ** 0.5
    return length * differencer.error(length) / rows[0] ** 0.5


def _numbers_in(tree: PyTree) -> list[Any]:
    leaves = jax.tree.leaves(tree)
    return [v for v in leaves if is_inexact(v) or jnp.issubdtype(jnp.result_type(v), jnp.integer)]


def _asking(function: Any) -> Any:
    """The host is sent one entry of each array, so that the call has to wait for them all."""

    def ask(ticket: Array, arrays: list[Array]) -> Array:
        firsts = [jnp.ravel(array)[:1].real.astype(np.float32) for array in arrays]
        return call_host(
            lambda ticket, _: function(ticket), ticket, ticket, jnp.concatenate(firsts)
        )

    return jax.jit(ask)


_new_ticket, _count_calls = _asking(records.new_ticket), _asking(records.count_calls)
