"""Running a function while telling a harmless infinite slope from one that a zero would hide.

A root, a logarithm or a division has an infinite slope at one point. An entry that is there is:

- harmless if it is constant nearby, as d·t is for t = 0, or if a `where` leaves it out;
- a corner if it is the root of a sum of squares. Zero is then a subgradient, and there is no
  curvature. The square of a root is differentiated as what is under the root, so it has one;
- truly steep if only linear operations come before and after, as in x + √x;
- and otherwise in doubt, as √(xy) and √x·√y are at the origin.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from jaxopt_course.tracing import masks
from jaxopt_course.tracing.control_flow import bodies, carried, rebuilt
from jaxopt_course.tracing.jaxprs import Program, alone, constants_of, equations, is_inexact, names
from jaxopt_course.tracing.masks import Mask, both, either, negated, spread
from jaxopt_course.tracing.products import with_nan_cotangent

# For each operation that can have an infinite slope, the test of its operands for that.
_POLES: dict[str, Callable[..., Array]] = {
    **dict.fromkeys(names("sqrt cbrt rsqrt log log2 integer_pow"), lambda u: u == 0),
    **dict.fromkeys(names("asin acos acosh atanh"), lambda u: jnp.abs(u) == 1),
    "log1p": lambda u: u == -1,
    "pow": lambda u, p: (u == 0) & (p.real < 1) & (p != 0),
    "div": lambda _, u: u == 0,
    "atan2": lambda y, x: (y == 0) & (x == 0),
}
_LINEAR = masks.REARRANGEMENTS | names("add add_any sub neg convert_element_type copy")
_CONSTANT = names("stop_gradient floor ceil round sign")
_KEEPS_FORM = names("mul dot_general max real convert_element_type copy")
_KEEPS_SOURCE = names("mul div dot_general transpose reshape convert_element_type")
_FORMULAS = masks.ELEMENTWISE | _LINEAR | _CONSTANT | names("jit eq ne lt le gt ge and or not")
# These are zero only if an operand is, or by underflow.
_UNDERFLOWS = names("mul div pow integer_pow square exp exp2 logistic erfc")


class Form(Enum):
    """How a value depends on the inputs that are differentiated."""

    AFFINE = auto()
    SQUARES = auto()  # A weighted sum of squares, or a quadratic form in one array.
    SUM = auto()  # Any other sum or difference, whose terms may cancel.
    OTHER = auto()


@dataclass(frozen=True, eq=False)
class Entries:
    """An array, and what is known of each of its entries near the present point."""

    value: Any
    moves: Mask = False  # Whether it may change with the inputs that are differentiated.
    is_steep: Mask = False  # Whether it has an infinite slope that the chain rule gets right.
    is_in_doubt: Mask = False  # Whether it has one that a zero may hide.
    form: Form = Form.OTHER
    source: "Entries | None" = None  # An earlier array of which it is a multiple or a product.
    # If it is a multiple of a root: what is under that, and the products and divisions since.
    radicand: "Entries | None" = None
    factors: tuple[tuple[Callable[..., Array], "Entries"], ...] = ()

    @property
    def absorbs(self) -> Mask:
        """Where it is a constant zero or infinity, which no factor can change."""
        if self.moves is True:
            return False
        return both(negated(self.moves), (self.value == 0) | jnp.isinf(self.value))

    @property
    def is_singular(self) -> Mask:
        return either(self.is_steep, self.is_in_doubt)

    def only(self, counts: Mask) -> "Entries":
        """The same, with the entries that do not count taken as constants."""
        moves, is_steep, is_in_doubt = (
            both(mask, counts) for mask in (self.moves, self.is_steep, self.is_in_doubt)
        )
        return replace(self, moves=moves, is_steep=is_steep, is_in_doubt=is_in_doubt)


def with_doubts(function: Callable[[Any], Any]) -> Callable[[Any], tuple[Any, dict[int, Array]]]:
    """The function's result, and by the index of each leaf that has any, its entries in doubt."""

    def audited(moving: Any) -> tuple[Any, dict[int, Array]]:
        program, captured = Program.trace(function, moving)
        if not program.primitives & {*_POLES, "abs"}:
            return program(captured, moving), {}
        inputs = [Entries(leaf, True, form=Form.AFFINE) for leaf in jax.tree.leaves(moving)]
        outputs = _run(program.jaxpr, program.constants(captured), inputs, True)
        doubts = {
            i: spread(output.is_in_doubt, output.value)
            for i, output in enumerate(outputs)
            if output.is_in_doubt is not False
        }
        structure = jax.tree.structure(program.outputs)
        return jax.tree.unflatten(structure, [output.value for output in outputs]), doubts

    return audited


def _run(
    jaxpr: Any, constants: Sequence[Array], inputs: Sequence[Entries], audits: bool
) -> list[Entries]:
    """With `audits`, it marks the infinite slopes that it meets. Otherwise it only passes marks."""
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    variables, given = [*jaxpr.constvars, *jaxpr.invars], [*map(Entries, constants), *inputs]
    known = dict(zip(variables, given, strict=True))

    def read(atom: Any) -> Entries:
        return Entries(atom.val) if isinstance(atom, core.Literal) else known[atom]

    for equation in jaxpr.eqns:
        run = partial(jax.core.eval_jaxpr, alone(jaxpr, equation), [])
        outputs = _through(equation, run, list(map(read, equation.invars)), audits)
        pairs = zip(equation.outvars, outputs, strict=True)
        known |= {v: e if is_inexact(e.value) else Entries(e.value) for v, e in pairs}
    return list(map(read, jaxpr.outvars))


def _call(function: Callable[..., Array], *operands: Entries) -> Entries:
    jaxpr = jax.make_jaxpr(function)(*(operand.value for operand in operands))
    return _run(jaxpr, constants_of(jaxpr), operands, True)[0]


def _through(
    equation: Any, run: Callable[..., list[Any]], operands: list[Entries], audits: bool
) -> list[Entries]:
    name, values, inner = equation.primitive.name, [e.value for e in operands], bodies(equation)
    is_smooth = any(is_inexact(variable.aval) for variable in equation.outvars)
    if name in _CONSTANT or not is_smooth or all(e.moves is False for e in operands):
        return list(map(Entries, run(*values)))
    if inner and name == "jit":
        return _run(inner[0], constants_of(inner[0]), operands, audits)
    if inner:
        return _through_bodies(equation, operands, audits)
    if _is_formula(body := equation.params.get("call_jaxpr")):
        # Its own derivative rule is trusted. Its formula shows where it is constant, as relu is.
        frozen = [replace(e, value=lax.stop_gradient(e.value)) for e in operands]
        found = zip(run(*values), _run(body, constants_of(body), frozen, False), strict=True)
        return [Entries(v, e.moves, False, e.is_singular) for v, e in found]
    if audits and (power := _power_of_root(equation, operands)):
        return [power]

    is_pole, inputs = audits and _pole(equation, operands), list(operands)
    if is_pole is not False and name in ("sqrt", "pow") and operands[0].form is Form.SQUARES:
        # Any lower power than a square root has a cusp, and an infinite slope.
        is_corner = both(is_pole, name == "sqrt" or jnp.asarray(values[1]).real >= 0.5)
        is_pole = name == "pow" and both(is_pole, negated(is_corner))
        # The zero slopes of the squares annihilate this NaN in a gradient, and not in a Hessian.
        marked = with_nan_cotangent(values[0], spread(is_corner, equation.outvars[0].aval))
        inputs[0] = replace(operands[0], value=marked)
    first, *others = _inheriting(equation, run, inputs)
    if is_pole is not False:
        first = _at_pole(name, operands, first, is_pole)
    return [_with_origins(name, operands, first) if audits else first, *others]


def _inheriting(
    equation: Any, run: Callable[..., list[Any]], operands: list[Entries]
) -> list[Entries]:
    """The results of an operation, with the masks that they inherit from its operands."""
    name, values = equation.primitive.name, [operand.value for operand in operands]
    results, form = run(*values), _form(name, equation.params, operands)
    counted = _effective(name, operands, results[0])
    inherited = (
        masks.reached(equation, run, values, [getattr(operand, field) for operand in counted])
        for field in ("moves", "is_steep", "is_in_doubt")
    )
    outputs = [
        replace(Entries(*parts), form=form) for parts in zip(results, *inherited, strict=True)
    ]
    if not _is_linear(name, operands):
        outputs = [replace(e, is_steep=False, is_in_doubt=e.is_singular) for e in outputs]
    if name == "dot_general":
        return [_without_zero_rows(equation, operands, outputs[0])]
    if name in _UNDERFLOWS:
        has_zero = either(*(value == 0 for value in values if is_inexact(value)))
        is_exact = either(results[0] != 0, has_zero)
        return [replace(outputs[0], moves=both(outputs[0].moves, is_exact))]
    return outputs


def _is_formula(body: Any) -> bool:
    """Whether it is a program with no loop, no matrix product and no call to other code."""
    inner = () if body is None else equations(getattr(body, "jaxpr", body))
    return body is not None and all(equation.primitive.name in _FORMULAS for equation in inner)


def _effective(name: str, operands: list[Entries], result: Any) -> list[Entries]:
    """The operands, without the entries that cannot change the result."""
    if name in ("mul", "div", "pow"):
        pairs = zip(operands, operands[::-1], strict=True)
        return [a if a.moves is False else a.only(negated(b.absorbs)) for a, b in pairs]
    if name in ("max", "min", "clamp"):
        return [e.only(_is_chosen(e, operands, result)) for e in operands]
    return operands


def _is_chosen(operand: Entries, operands: list[Entries], result: Array) -> Mask:
    """A sum that is clipped exactly at its limit counts as clipped. Its terms have cancelled, as
    on the diagonal of max(|a|² + |b|² − 2ab, 0)."""
    limits = [e.value for e in operands if e.moves is False and operand.form is Form.SUM]
    return both(operand.value == result, negated(either(*(limit == result for limit in limits))))


def _without_zero_rows(equation: Any, operands: list[Entries], product: Entries) -> Entries:
    def has_terms(side: int) -> Mask:
        factor = operands[side]
        is_there = factor.moves is True or either(factor.moves, jnp.asarray(factor.value) != 0)
        return masks.in_product(equation, side, is_there)

    return product.only(both(has_terms(0), has_terms(1)))


def _is_linear(name: str, operands: list[Entries]) -> bool:
    is_fixed = [operand.moves is False for operand in operands]
    is_scaled = any(is_fixed) if name in ("mul", "dot_general") else name == "div" and is_fixed[1]
    return name in _LINEAR or is_scaled


def _form(name: str, params: dict[str, Any], operands: list[Entries]) -> Form:
    numbers = [operand for operand in operands if is_inexact(operand.value)]
    moving = [operand for operand in numbers if operand.moves is not False]
    forms, first, last = {operand.form for operand in moving}, moving[0], moving[-1]
    if name == "square" or (name == "integer_pow" and params["y"] == 2):
        return Form.SQUARES
    if _is_linear(name, operands) and forms == {Form.AFFINE}:
        return Form.AFFINE
    if name in ("add", "sub"):
        is_squares = name == "add" and all(e.form is Form.SQUARES for e in numbers)
        return Form.SQUARES if is_squares else Form.SUM
    if name in ("mul", "dot_general") and len(moving) == 2:
        is_quadratic = (first.source or first) is (last.source or last)
        return Form.SQUARES if is_quadratic or Form.SQUARES in forms else Form.OTHER
    if name == "div":
        return Form.SQUARES if numbers[0].form is Form.SQUARES else Form.OTHER
    is_kept = name in masks.REARRANGEMENTS or name in _KEEPS_FORM
    return first.form if is_kept and len(forms) == 1 and Form.AFFINE not in forms else Form.OTHER


def _pole(equation: Any, operands: list[Entries]) -> Mask:
    """Where the operation's own slope is infinite."""
    name = equation.primitive.name
    if name not in _POLES or (name == "integer_pow" and equation.params["y"] >= 0):
        return False
    if _steep_operand(name, operands).moves is False:
        return False
    return _POLES[name](*(jnp.asarray(operand.value) for operand in operands))


def _steep_operand(name: str, operands: list[Entries]) -> Entries:
    """The operand in which the slope is infinite. An angle's is so in both."""
    if name == "atan2":
        return Entries(None, either(*(operand.moves for operand in operands)))
    return operands[1] if name == "div" else operands[0]


def _at_pole(name: str, operands: list[Entries], result: Entries, is_pole: Mask) -> Entries:
    operand = _steep_operand(name, operands)
    is_infinite = spread(both(both(is_pole, operand.moves), result.moves), result.value)
    if operand.form is Form.AFFINE:
        return replace(result, is_steep=is_infinite)
    return replace(result, is_in_doubt=either(result.is_in_doubt, is_infinite))


def _with_origins(name: str, operands: list[Entries], result: Entries) -> Entries:
    """The result, with its `source`, and a record of how it comes from a root if it does."""
    first, dtype = operands[0], jnp.result_type(result.value)
    if name == "conj" or (name in _KEEPS_SOURCE and _is_linear(name, operands)):
        factor = next(operand for operand in operands if operand.moves is not False)
        result = replace(result, source=factor.source or factor)
    if name == "sqrt" and dtype.kind == "f":
        return replace(result, radicand=first)
    if name == "abs" and jnp.iscomplexobj(first.value):
        return replace(result, radicand=_call(lambda z: z.real**2 + z.imag**2, first))
    if name == "convert_element_type" and jnp.result_type(first.value) == dtype:
        return replace(result, radicand=first.radicand, factors=first.factors)
    if name in ("mul", "div"):
        root, other = operands[::-1] if name == "mul" and not first.radicand else operands
        if root.radicand and not other.radicand:
            factors = (*root.factors, (getattr(lax, name), other))
            return replace(result, radicand=root.radicand, factors=factors)
    return result


def _power_of_root(equation: Any, operands: list[Entries]) -> Entries | None:
    """A product of a root with itself, or a power of one, in terms of what is under the root."""
    name, (first, last) = equation.primitive.name, (operands[0], operands[-1])
    exponent = equation.params.get("y", 2)
    is_power = name == "square" or (name == "integer_pow" and exponent > 1)
    if not first.radicand or not (
        is_power
        or (name == "pow" and last.moves is False and not jnp.iscomplexobj(last.value))
        or (name == "mul" and last.radicand is first.radicand)
    ):
        return None

    def scaled(radicand: Entries, factors: Any) -> Entries:
        # The root of a negative number is NaN, and so must its square be.
        square = _call(lambda u: jnp.where(u < 0, jnp.nan, u), radicand)
        for operation, factor in factors:
            square = _call(operation, square, factor)
        return square

    if name == "mul":
        return scaled(first.radicand, first.factors + last.factors)
    if is_power and exponent % 2 == 0:
        square = scaled(first.radicand, (*first.factors, *first.factors))
        return square if exponent == 2 else _call(lambda u: u ** (exponent // 2), square)
    if first.factors:  # A factor may be negative, and then the sign would be lost.
        return None
    half = jnp.asarray(exponent if is_power else last.value, jnp.result_type(first.value)) / 2
    return _call(jnp.power, scaled(first.radicand, ()), Entries(half))


def _through_bodies(equation: Any, operands: list[Entries], audits: bool) -> list[Entries]:
    """A loop or a branch, with the masks among the values that it passes on."""

    def packed(entries: Entries) -> Any:
        parts = (spread(mask, entries.value) for mask in (entries.moves, entries.is_singular))
        return (entries.value, *parts) if is_inexact(entries.value) else entries.value

    def unpacked(parts: Any) -> Entries:
        is_packed = isinstance(parts, tuple)
        return Entries(parts[0], parts[1], False, parts[2]) if is_packed else Entries(parts)

    def body(jaxpr: Any, *inputs: Any) -> list[Any]:
        outputs = _run(jaxpr, constants_of(jaxpr), list(map(unpacked, inputs)), audits)
        return list(map(packed, outputs))

    places = carried(equation)
    inputs = [
        packed(e) if i in places or e.moves is not False else e.value
        for i, e in enumerate(operands)
    ]
    inner = [partial(body, jaxpr) for jaxpr in bodies(equation)]
    return list(map(unpacked, rebuilt(equation, inner, inputs)))
