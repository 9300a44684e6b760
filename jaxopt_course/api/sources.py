"""The user's functions, and the checks that turn what they return into an `Output`."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_course.api.options import require_function
from jaxopt_course.api.unknowns import Unknowns
from jaxopt_course.core.bounds import Box
from jaxopt_course.core.problem import Problem
from jaxopt_course.differences.black_box import BlackBox, Rehearsal, made_up, rehearsing
from jaxopt_course.differences.function import Differenced
from jaxopt_course.differences.records import ticket_after
from jaxopt_course.differences.request import Setting
from jaxopt_course.tracing.flatten import Layout, PyTree, as_vector, is_known, require_numbers
from jaxopt_course.tracing.output import Output
from jaxopt_course.tracing.traced import Adapter, Function, trace


class Source(NamedTuple):
    """A function that is yet to be traced. It is called as `function(x, *data, *args)`."""

    function: Callable[..., PyTree]
    adapt: Adapter
    args: tuple = ()  # The user's.
    data: tuple = ()  # Arrays that come with the options, whose values may change between calls.

    def traced(self, layout: Layout, start: Sequence[Any] = (), box: Box | None = None) -> Function:
        """With differences inside the box, if JAX cannot differentiate it."""
        args = (*self.data, *self.args)
        with rehearsing_at(Unknowns(layout, list(start), box), self.function, args) as rehearsal:
            function = trace(self.function, layout, args, self.adapt)
        if not Problem(function).needs_differences:
            return function
        ticket = np.int32(ticket_after(max(rehearsal.calls.values(), default=0)))
        return Differenced.of(function, Setting(ticket, *(box or ())))


@contextmanager
def rehearsing_at(
    unknowns: Unknowns, function: Callable[..., PyTree], args: tuple
) -> Iterator[Rehearsal]:
    """Let any black box that is traced learn its shapes from one call of `function(x, *args)`."""
    layout, has_start = unknowns.layout, bool(unknowns.start) and is_known(unknowns.start)

    def run() -> None:
        x: Any = unknowns.start_vector if has_start else np.ones(layout.size, layout.dtype)
        if (box := unknowns.box) and is_known(box):
            x = box.inside(jnp.asarray(x), 0 if has_start else 1)
        function(*jax.tree.map(made_up, (layout.whole(layout.unflatten(jnp.asarray(x))), *args)))

    with rehearsing(rehearsal := Rehearsal(run, has_start and is_known(args))):
        yield rehearsal


def source(name: str, function: Any, args: PyTree, adapt: Adapter, has_aux: bool = False) -> Source:
    require_function(name, function)
    if isinstance(function, BlackBox) and adapt is as_cost and not has_aux:
        function = function.returning(0.0)
    return Source(function, WithAux(adapt) if has_aux else adapt, as_args(args))


def as_args(args: PyTree) -> tuple:
    return args if type(args) is tuple else (args,)


def split_aux(output: PyTree, has_aux: bool) -> tuple[PyTree, PyTree]:
    if not has_aux:
        return output, None
    if not (isinstance(output, tuple | list) and len(output) == 2):
        raise TypeError("With has_aux=True the function must return a pair (value, aux).")
    return output[0], output[1]


def as_it_is(output: Output) -> Output:
    return output


def as_cost(output: PyTree) -> Output:
    if isinstance(output, tuple | list | dict) or output is None:
        raise TypeError(
            f"`fun` must return one number, but it returned {type(output).__name__}. If it "
            "returns (cost, extras), pass has_aux=True. For residuals, use least_squares."
        )
    if jnp.size(output) != 1:
        raise ValueError(
            f"`fun` must return a scalar, but it returned shape {jnp.shape(output)}. Sum it, "
            "or use least_squares if these are residuals."
        )
    if jnp.iscomplexobj(output):
        raise TypeError(
            "`fun` must return a real number, but it returned a complex one. Use "
            "jnp.abs(z) ** 2 for a squared modulus, or take `.real`."
        )
    require_numbers(output, "fun")
    return Output(jnp.reshape(output, ()))


@dataclass(frozen=True)
class AsVector:
    name: str  # Of the function.

    def __call__(self, output: PyTree) -> Output:
        return Output(as_vector(output, self.name)[0])


@dataclass(frozen=True)
class AsResiduals:
    name: str

    def __call__(self, output: PyTree) -> Output:
        vector, residuals = as_vector(output, self.name)
        return Output(vector, residuals=residuals)


@dataclass(frozen=True)
class WithAux:
    adapt: Adapter

    def __call__(self, output: PyTree) -> Output:
        value, aux = split_aux(output, True)
        return replace(self.adapt(value), aux=aux)
