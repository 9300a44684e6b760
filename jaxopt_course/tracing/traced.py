"""Tracing the user's function on every call, and recognising a program that was seen before.

Nothing is assumed about what a Python function can reach, so a solve is as fresh as a plain call
of its cost. The program's arrays become arguments of the compiled solve. Its numbers stay in,
where XLA can fold them, until a second set of them shows that they vary.
"""

from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_course.tracing.equality import Identity, by_value
from jaxopt_course.tracing.flatten import Layout
from jaxopt_course.tracing.hazards import Marks, marks_of_outputs, merged
from jaxopt_course.tracing.indices import require_indices_in_range
from jaxopt_course.tracing.jaxprs import Program, own_copy
from jaxopt_course.tracing.lifting import Lifted, lift
from jaxopt_course.tracing.meshes import require_unvarying
from jaxopt_course.tracing.precision import full_precision
from jaxopt_course.tracing.recent import Recent
from jaxopt_course.tracing.signature import signature
from jaxopt_course.tracing.zeros import with_careful_derivatives

MOST_STRUCTURES = 64

Adapter = Callable[[Any], tuple[Array, dict[str, Any]]]

_JITTED = type(jax.jit(abs))
_NEEDS_A_VALUE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


class _RuleClosesOverArgument(Exception):
    """A derivative rule runs after the trace has ended, when a traced argument is gone."""


class Reading(NamedTuple):
    """How to call a program, and what to make of its output."""

    layout: Layout
    has_aux: bool
    adapt: Adapter


@dataclass(eq=False)
class Traced:
    """A pure function from `(vector, data)` to `(output, fields for the Result)`."""

    lifted: Lifted
    reading: Reading
    structure: Any  # Of the function's own output.
    types: list[Any]  # Of its data. Any further data, such as bounds, is not the function's.
    captured_count: int
    is_careful: bool = True  # Whether its derivatives are mended where they need it.
    checks: set[str] = field(default_factory=set)  # Slow ones that it has passed.

    def __call__(self, x: Array, data: list[Any]) -> Any:
        array, fields = self._call(x, data[: self.data_count])
        return array.astype(self.layout.dtype), fields

    @cached_property
    def _call(self) -> Callable[..., Any]:
        """Under `jit`, JAX works out each kind of derivative once, however often it is used."""
        marks, function = self.marks(), self._adapted
        if self.is_careful and (marks.is_singular or marks.kinks & {"max", "min"}):
            return jax.jit(with_careful_derivatives(function, marks.is_singular))
        return jax.jit(function)

    def marks(self, field: str | None = None) -> Marks:
        """What may be wrong with the output, or with one of the fields, as a function of x."""
        array, fields = self._marks
        return merged([array if field is None else fields[field]])

    @cached_property
    def _marks(self) -> Any:
        jaxpr, outputs = self.program.jaxpr, self.program.outputs
        found = marks_of_outputs(jaxpr, [Marks(has_slopes=True), *[None] * (len(jaxpr.invars) - 1)])
        return jax.tree.unflatten(jax.tree.structure(outputs), found)

    def renew(self, lifted: Lifted) -> None:
        """Take a later trace of the same program."""
        self.lifted = lifted
        vars(self).pop("_call", None)

    def _adapted(self, x: Array, data: list[Any]) -> Any:
        lifted, (layout, has_aux, adapt) = self.lifted, self.reading
        arrays, captured = len(lifted.arrays), self.captured_count
        numbers, arguments = lifted.unpack(data[arrays:captured]), data[captured : self.data_count]
        leaves = lifted(data[:arrays], numbers, *jax.tree.leaves(layout.unflatten(x)), *arguments)
        output, aux = split_aux(jax.tree.unflatten(self.structure, leaves), has_aux)
        array, fields = adapt(output)
        return array, fields | {"aux": aux}

    @property
    def layout(self) -> Layout:
        return self.reading.layout

    @property
    def data_count(self) -> int:
        return len(self.types)

    @cached_property
    def program(self) -> Program:
        """For its shapes and its size."""
        vector = jax.ShapeDtypeStruct((self.layout.size,), self.layout.dtype)
        return Program.trace(self._adapted, vector, self.types)[0]

    @cached_property
    def precision(self) -> np.dtype:
        """The coarsest type among the unknowns and the output."""
        dtypes = [*self.layout.dtypes, self.program.outputs[0].dtype]
        inexact = (jnp.finfo(dtype) for dtype in dtypes if jnp.issubdtype(dtype, jnp.inexact))
        return max(inexact, key=lambda info: float(info.eps)).dtype


class _Family(NamedTuple):
    """The programs of one structure."""

    first_numbers: Hashable
    members: dict[bool, Traced]  # By whether the numbers are lifted.


_families: Recent[_Family] = Recent(MOST_STRUCTURES)
_of_jitted: Recent[list[Any]] = Recent(MOST_STRUCTURES)


def trace(
    function: Callable[..., Any], layout: Layout, args: tuple, has_aux: bool, adapt: Adapter
) -> tuple[Traced, list[Any]]:
    """The trace of `function(x, *args)`, and its data: closed-over values, then arguments.

    Arrays and floats among `args` are traced. Everything else is fixed. If the function needs the
    value of a traced argument, to branch on it, to hash it or to pass it to NumPy, it gets them
    all as they are, as if it had closed over them.
    """
    reading, (leaves, structure) = Reading(layout, has_aux, adapt), jax.tree.flatten(args)
    numeric = {i: leaf for i, leaf in enumerate(leaves) if _is_data(leaf)}

    def call(x: Any, values: dict[int, Any]) -> Any:
        filled = [values.get(i, leaf) for i, leaf in enumerate(leaves)]
        try:
            return function(x, *jax.tree.unflatten(structure, filled))
        except (IndexError, TypeError, ValueError) as error:
            error.add_note(f"The unknowns have shape {jax.tree.map(jnp.shape, x)}.")
            if len(args) == 1 and isinstance(args[0], list):
                error.add_note("A list in `args` is one argument. For several, pass a tuple.")
            raise

    require_unvarying(numeric.values())
    fixed = [leaf for i, leaf in enumerate(leaves) if i not in numeric]
    known = _earlier_trace(function, reading, args, fixed)
    if known:
        return known[0], [*known[1], *numeric.values()]
    found = None
    if numeric:
        with suppress(Exception):  # A mistake in the function is met again, and raised, below.
            found = _trace(call, reading, numeric)
    try:
        traced, captured = found or _trace(call, reading, {})
    except _NEEDS_A_VALUE as error:
        raise TypeError(_untraceable(error)) from error
    if numeric and not found:
        return traced, captured
    if not any(isinstance(value, jax.core.Tracer) for value in captured):
        known[:] = traced, captured
    return traced, [*captured, *numeric.values()]


def split_aux(output: Any, has_aux: bool) -> tuple[Any, Any]:
    if not has_aux:
        return output, None
    if not (isinstance(output, tuple | list) and len(output) == 2):
        raise TypeError("With has_aux=True the function must return a pair (value, aux).")
    return output[0], output[1]


def _is_data(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray):
        return leaf.dtype.kind in "biufc" and not isinstance(leaf, np.ma.MaskedArray)
    return isinstance(leaf, jax.Array | float | complex | np.inexact)


def _earlier_trace(function: Any, reading: Reading, args: tuple, fixed: list[Any]) -> list[Any]:
    """A place that holds a jitted function's trace and its data, or is empty.

    Such a function runs whatever program JAX has cached for it, which is quick to ask for.
    """
    if type(function) is not _JITTED:
        return []
    try:
        with full_precision():
            jaxpr = function.trace(reading.layout.placeholder, *args).jaxpr
    except Exception:  # The usual trace meets the same error, and explains it.
        return []
    return _of_jitted.get((Identity(jaxpr), reading, by_value(fixed)), list)


def _trace(
    call: Callable[[Any, dict[int, Any]], Any], reading: Reading, values: dict[int, Any]
) -> tuple[Traced, list[Any]]:
    # JAX caches traces by the function's identity, so it is given a new one.
    tracer = jax.make_jaxpr(lambda *arguments: call(*arguments), return_shape=True)
    with full_precision():
        jaxpr, outputs = tracer(reading.layout.placeholder, values)
        found, structure = signature(jaxpr), jax.tree.structure(outputs)
    if values and any(isinstance(a, jax.core.Tracer) for rule in found.rules for a in rule):
        raise _RuleClosesOverArgument
    require_unvarying(found.arrays)
    require_indices_in_range(jaxpr)

    numbers = found.packed_numbers
    these = tuple(vector.tobytes() for vector in numbers)
    key = found.structure, structure, reading, jax.dtypes.canonicalize_dtype(float)
    first, members = _families.get(key, lambda: _Family(these, {}))
    varies = these != first
    captured = [*map(own_copy, found.arrays), *numbers * varies]
    if varies not in members:
        types = list(map(jax.typeof, [*captured, *values.values()]))
        traced = Traced(lift(jaxpr, varies), reading, structure, types, len(captured))
        _ = traced.program  # This checks the output.
        members[varies] = traced
    elif found.rules:  # They run when JAX next needs them, and only the latest are up to date.
        members[varies].renew(lift(jaxpr, varies))
    return members[varies], captured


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
