"""Traced programs with the values that they closed over lifted out."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from jaxopt_course.tracing.meshes import require_unvarying

# A constant up to this size stays in the program, where XLA can fold it (index arrays, say).
# Larger ones become arguments, since XLA compiles them slowly.
LARGEST_EMBEDDED = 256
# A guess at the trips of a `while_loop`.
USUAL_TRIPS = 100


@dataclass(frozen=True, eq=False)
class Program:
    """A pure function of `(captured, *arguments)`."""

    jaxpr: Any
    embedded: tuple[Any, ...]  # One entry for each constant; None where it was lifted out.
    outputs: Any  # The result's pytree, with shapes and dtypes as leaves.

    @classmethod
    def trace(cls, function: Callable[..., Any], *arguments: Any) -> tuple["Program", list[Array]]:
        """The program, and the tracers and large arrays that `function` closed over."""
        require_unvarying(jax.tree.leaves(arguments))
        # JAX caches traces by the function's identity, so it is given a new one.
        closed, outputs = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*arguments)
        require_unvarying(closed.consts)
        constants = list(map(own_copy, closed.consts))
        embedded = tuple(
            None if isinstance(c, jax.core.Tracer) or c.size > LARGEST_EMBEDDED else c
            for c in constants
        )
        captured = [c for c, kept in zip(constants, embedded, strict=True) if kept is None]
        opened = closed.jaxpr.replace(consts=[]) if closed.jaxpr is closed else closed.jaxpr
        return cls(opened, embedded, outputs), captured

    def constants(self, captured: Sequence[Any]) -> list[Any]:
        lifted = iter(captured)
        return [next(lifted) if kept is None else kept for kept in self.embedded]

    def on(self, leaves: Sequence[Any]) -> Any:
        """The result for all the constants, followed by the arguments' leaves."""
        count = len(self.embedded)
        outputs = jax.core.eval_jaxpr(self.jaxpr, leaves[:count], *leaves[count:])
        return jax.tree.unflatten(jax.tree.structure(self.outputs), outputs)

    def __call__(self, captured: Sequence[Any], *arguments: Any) -> Any:
        return self.on([*self.constants(captured), *jax.tree.leaves(arguments)])

    @cached_property
    def primitives(self) -> frozenset[str]:
        return frozenset(equation.primitive.name for equation in equations(self.jaxpr))

    @property
    def calls_host(self) -> bool:
        return any("callback" in name for name in self.primitives)

    @cached_property
    def length(self) -> int:
        """The number of its operations."""
        return sum(1 for _ in equations(self.jaxpr))

    @cached_property
    def largest_array(self) -> int:
        """The number of elements in the largest value that the program computes."""
        sizes = (getattr(v.aval, "size", 1) for e in equations(self.jaxpr) for v in e.outvars)
        return max(sizes, default=1)

    @cached_property
    def work(self) -> int:
        """A rough cost: the number of elements that it reads."""
        return _total_work(self.jaxpr)


def _total_work(jaxpr: Any) -> int:
    def work(equation: Any) -> int:
        inner = sum(map(_total_work, core.jaxprs_in_params(equation.params)))
        name = equation.primitive.name
        trips = equation.params["length"] if name == "scan" else USUAL_TRIPS ** (name == "while")
        return trips * inner or sum(getattr(v.aval, "size", 1) for v in equation.invars)

    return sum(map(work, jaxpr.eqns))


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every equation of a jaxpr, those of its loops and calls included."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations(inner)


def own_copy(array: Any) -> Any:
    """A NumPy array is copied, since its owner may change it in place later."""
    return array if isinstance(array, jax.Array) else np.array(array)


def constants_of(jaxpr: Any) -> Sequence[Any]:
    """JAX 0.10 has open and closed programs, where later versions have one kind."""
    return getattr(jaxpr, "consts", ())


def with_parts(like: Any, inputs: list[Any], outputs: list[Any], body: list[Any]) -> Any:
    """A program with no constants, which is reported in errors as `like` is."""
    effects = set().union(*(equation.effects for equation in body))
    return core.Jaxpr([], inputs, outputs, body, effects, like.debug_info.with_unknown_names())


def alone(parent: Any, equation: Any) -> Any:
    """A program of this one equation, with an input for each of its operands."""
    inputs, outputs = (
        [core.Var(atom.aval) for atom in atoms] for atoms in (equation.invars, equation.outvars)
    )
    return with_parts(parent, inputs, outputs, [equation.replace(invars=inputs, outvars=outputs)])


def is_inexact(value: Any) -> bool:
    """Whether an array, a number or a type is real or complex, and so can have a derivative."""
    dtype = value.dtype if hasattr(value, "dtype") else jax.typeof(value).dtype
    return jnp.issubdtype(dtype, jnp.inexact)


def names(text: str) -> frozenset[str]:
    """A set of primitives, from their names with spaces between."""
    return frozenset(text.split())


def as_equation(function: Callable[..., Any], inputs: Sequence[Any], outputs: list[Any]) -> Any:
    """One equation that calls the function on a program's variables. `inputs` holds pytrees."""
    types = jax.tree.map(lambda atom: atom.aval, tuple(inputs))
    with jax.disable_jit(False):
        (equation,) = jax.make_jaxpr(jax.jit(lambda *arguments: function(*arguments)))(*types).eqns
    return equation.replace(invars=jax.tree.leaves(inputs), outvars=outputs)
