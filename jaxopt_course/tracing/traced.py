"""Tracing the user's function on every call, and recognising a program that was seen before.

Nothing is assumed about what a Python function can reach, so a solve is as fresh as a plain call
of its cost. The program's arrays become arguments of the compiled solve. Its numbers stay in,
where XLA can fold them, until a second set of them shows that they vary.
"""

from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_course.tracing.equality import Identity, by_value
from jaxopt_course.tracing.flatten import Layout, PyTree
from jaxopt_course.tracing.hazards import Marks, marks_of_outputs, merged
from jaxopt_course.tracing.indices import require_indices_in_range
from jaxopt_course.tracing.jaxprs import Program, own_copy
from jaxopt_course.tracing.lifting import Lifted, lift
from jaxopt_course.tracing.meshes import require_unvarying
from jaxopt_course.tracing.output import Output
from jaxopt_course.tracing.passive import Passive
from jaxopt_course.tracing.precision import full_precision
from jaxopt_course.tracing.recent import Recent
from jaxopt_course.tracing.rolling import has_many_leaves, rolled
from jaxopt_course.tracing.signature import signature
from jaxopt_course.tracing.zeros import with_careful_derivatives

MOST_STRUCTURES = 64

# It checks what a function returned, and says what that is. It is hashable.
Adapter = Callable[[PyTree], Output]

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
    adapt: Adapter


@dataclass(eq=False)
class Traced:
    """The program of a function. Only the same object is equal to it."""

    lifted: Lifted
    reading: Reading
    structure: Any  # Of the function's own output.
    types: tuple[list[Any], list[Any]]  # Of what it captures, and of its arguments.
    is_careful: bool = True  # Whether its derivatives are mended where they need it.
    checks: set[str] = field(default_factory=set)  # Slow ones that it has passed.

    @cached_property
    def call(self) -> Callable[[Array, list[Any], list[Any]], Output]:
        """Under `jit`, JAX works out each kind of derivative once, however often it is used."""
        marks, function = self.marks, self._adapted
        if self.is_careful and (marks.is_singular or marks.kinks & {"max", "min"}):
            return jax.jit(with_careful_derivatives(function, marks.is_singular))
        return jax.jit(function)

    @cached_property
    def marks(self) -> Marks:
        """What may be wrong with the output, as a function of x."""
        jaxpr, outputs = self.program.jaxpr, self.program.outputs
        found = marks_of_outputs(jaxpr, [Marks(has_slopes=True), *[None] * (len(jaxpr.invars) - 1)])
        return merged(jax.tree.unflatten(jax.tree.structure(outputs), found).differentiated)

    def renew(self, lifted: Lifted) -> None:
        """Take a later trace of the same program."""
        self.lifted = lifted
        vars(self).pop("call", None)

    def _adapted(self, x: Array, captured: list[Any], arguments: list[Any]) -> Output:
        lifted, (layout, adapt), count = self.lifted, self.reading, len(self.lifted.arrays)
        constants = captured[:count], lifted.unpack(captured[count:])
        if has_many_leaves(layout):
            leaves = rolled(lifted.jaxpr, [*constants[0], *constants[1]], layout, x, arguments)
        else:
            leaves = lifted(*constants, *jax.tree.leaves(layout.unflatten(x)), *arguments)
        return adapt(jax.tree.unflatten(self.structure, leaves))

    @cached_property
    def program(self) -> Program:
        """For its shapes and its size."""
        return self.whole_program()[0]

    def whole_program(self) -> tuple[Program, list[Array]]:
        """It takes x, what it captures and its arguments. With it come its large constants."""
        vector = jax.ShapeDtypeStruct((self.reading.layout.size,), self.reading.layout.dtype)
        return Program.trace(self._adapted, vector, *self.types)

    @cached_property
    def precision(self) -> np.dtype:
        """The coarsest type among the unknowns and the output."""
        parts = self.program.outputs.differentiated
        dtypes = [*self.reading.layout.dtypes, *(part.dtype for part in parts)]
        inexact = (jnp.finfo(dtype) for dtype in dtypes if jnp.issubdtype(dtype, jnp.inexact))
        return max(inexact, key=lambda info: float(info.eps)).dtype


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Function:
    """A user's function of one real vector, as a pytree whose leaves are all that it reads."""

    traced: Traced = field(metadata={"static": True})
    captured: list[Any]  # The arrays that it closed over, and then any numbers that vary.
    arguments: list[Any]  # The arrays and floats among its `args`.
    passive: Passive | None = None  # The rest of the start, to put back into each answer.

    def __call__(self, x: Array) -> Output:
        output = self.output(x)
        return replace(output, vector=output.vector.astype(self.layout.dtype))

    def output(self, x: Array) -> Output:
        return self.traced.call(x, self.captured, self.arguments)

    @property
    def layout(self) -> Layout:
        return self.traced.reading.layout


class _Family(NamedTuple):
    """The programs of one structure."""

    first_numbers: Hashable
    members: dict[bool, Traced]  # By whether the numbers are lifted.


_families: Recent[_Family] = Recent(MOST_STRUCTURES)
_of_jitted: Recent[list[Any]] = Recent(MOST_STRUCTURES)


def trace(function: Callable[..., Any], layout: Layout, args: tuple, adapt: Adapter) -> Function:
    """The trace of `adapt(function(x, *args))`.

    Arrays and floats among `args` are traced. Everything else is fixed. If the function needs the
    value of a traced argument, to branch on it, to hash it or to pass it to NumPy, it gets them
    all as they are, as if it had closed over them.
    """
    if layout.passive:
        bare = replace(layout, passive=None)
        traced_whole = trace(lambda x, *args: function(layout.whole(x), *args), bare, args, adapt)
        return replace(traced_whole, passive=layout.passive)
    reading, (leaves, structure) = Reading(layout, adapt), jax.tree.flatten(args)
    numeric = {i: leaf for i, leaf in enumerate(leaves) if is_data(leaf)}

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
        return Function(known[0], known[1], list(numeric.values()))
    found = None
    if numeric:
        with suppress(Exception):  # A mistake in the function is met again, and raised, below.
            found = _trace(call, reading, numeric)
    try:
        traced, captured = found or _trace(call, reading, {})
    except _NEEDS_A_VALUE as error:
        raise TypeError(_untraceable(error)) from error
    if numeric and not found:
        return Function(traced, captured, [])
    if not any(isinstance(value, jax.core.Tracer) for value in captured):
        known[:] = traced, captured
    return Function(traced, captured, list(numeric.values()))


def is_data(leaf: Any) -> bool:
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
        types = list(map(jax.typeof, captured)), list(map(jax.typeof, values.values()))
        traced = Traced(lift(jaxpr, varies), reading, structure, types)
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
    return (
        f"JAX cannot trace the function, because it {cause}. {mend}. Or leave it as it is, and "
        "pass jc.black_box(function) in its place."
    )
