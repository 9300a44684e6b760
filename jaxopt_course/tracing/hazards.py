"""Reading from a traced cost whether it may have a kink, or a derivative such as 0·∞.

Each value that depends on x gets a set of marks, which flow through the program to its output. A
false alarm costs only time. A miss leaves the solve to end with an honest status.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.extend import core

from jaxopt_course.tracing.jaxprs import equations, is_inexact, names

_MOVES = names("reshape squeeze broadcast_in_dim transpose slice convert_element_type real copy")
_KINKS = {
    **{name: name for name in ("abs", "max", "min", "sort", "top_k", "argmax", "argmin")},
    **{"clamp": "clip", "reduce_max": "max", "reduce_min": "min", "cummax": "max", "cummin": "min"},
    "sign": "sign",
}
KINK_NAMES = tuple(sorted({*_KINKS.values(), "norm", "relu", "where", "cond"}))
# Their slopes are infinite at a point where they are finite.
_STEEP = names("sqrt cbrt pow asin acos acosh atan2")
# These can be infinite, and those can make a finite value of that.
_OVERFLOWS = names("exp exp2 expm1 sinh cosh log log2 log1p rsqrt pow")
_SATURATES = names("tanh logistic atan erf erfc select_n max min clamp")
# These make no entry constant, and none a zero of higher order, unless an operand has such.
_KEEPS_SLOPES = names("add sub neg exp gather dynamic_slice unstack split rev reduce_sum")
_PIECEWISE_LINEAR = _MOVES | names("jit max min abs add sub mul neg")


class Marks(NamedTuple):
    kinks: frozenset[str] = frozenset()  # The functions that may put a kink in it.
    corner: str = ""  # One more, whose kink is where the value is zero. Squaring removes that.
    may_be_infinite: bool = False
    is_singular: bool = False  # Whether its derivative may be NaN where it is finite.
    form: str = ""  # "squares", "positive" or, for a comparison, "order".
    has_slopes: bool = False  # Whether every entry has a slope in x, as x itself does.

    @property
    def all_kinks(self) -> frozenset[str]:
        return self.kinks | {self.corner} - {""}


def marks_of_outputs(jaxpr: Any, inputs: Sequence[Marks | None]) -> list[Marks | None]:
    """None stands for a value that does not depend on x."""
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any) -> Marks | None:
        return None if isinstance(atom, core.Literal) else known.get(atom)

    for equation in jaxpr.eqns:
        operands = list(map(read, equation.invars))
        if equation.primitive.name == "jit" and any(operands):
            outputs = marks_of_outputs(equation.params["jaxpr"], operands)
            known |= zip(equation.outvars, outputs, strict=True)
        elif equation.primitive.name != "stop_gradient" and any(operands):
            known |= dict.fromkeys(equation.outvars, _through(equation, operands))
    return list(map(read, jaxpr.outvars))


def merged(operands: Sequence[Marks | None]) -> Marks:
    present = [marks for marks in operands if marks]
    return Marks(
        kinks=frozenset().union(*(marks.all_kinks for marks in present)),
        may_be_infinite=any(marks.may_be_infinite for marks in present),
        is_singular=any(marks.is_singular for marks in present),
    )


def _through(equation: Any, operands: list[Marks | None]) -> Marks:
    name, first, marks = equation.primitive.name, operands[0], merged(operands)
    bodies = list(core.jaxprs_in_params(equation.params))
    if name.startswith("custom_"):  # Its rule is trusted. `relu` has a kink, and `softplus` none.
        inner = {e.primitive.name for body in bodies for e in equations(body)}
        is_kink = inner <= _PIECEWISE_LINEAR and inner & _KINKS.keys()
        return marks._replace(corner="relu") if is_kink else marks
    if first and first.form == "order" and name in ("select_n", "cond"):
        marks = marks._replace(kinks=marks.kinks | {"where" if name == "select_n" else name})
    if bodies:  # Any input of a loop or a branch, except a counter, may come to depend on x.
        inside = [marks]
        for body in bodies:
            inputs = [marks if is_inexact(v.aval) else None for v in body.invars]
            inside += filter(None, marks_of_outputs(body, inputs))
        return merged(inside)
    if first and name in _MOVES:
        return first
    if first and (name == "square" or (name == "integer_pow" and equation.params["y"] > 1)):
        return first._replace(corner="", form="squares", has_slopes=False)

    form = first.form if first else ""
    is_complex = equation.invars[0].aval.dtype.kind == "c" if name == "abs" else False
    if name in _STEEP and form == "squares":
        marks = marks._replace(corner="norm")
    elif name == "abs" or (name in ("max", "min") and any(map(_is_zero, equation.invars))):
        marks = marks._replace(corner=name * (form != "positive"))
    elif name in _KINKS:
        marks = marks._replace(kinks=marks.kinks | {_KINKS[name]})
    # An infinite slope of the unknowns themselves meets no zero that the plain rule would miss.
    is_plain = first is not None and first.has_slopes
    is_steep = name in _STEEP and first is not None and form != "positive" and not is_plain
    is_steep |= is_complex
    is_plain_power = name == "pow" and is_plain and not operands[1]
    return marks._replace(
        may_be_infinite=marks.may_be_infinite or (_may_overflow(equation) and not is_plain_power),
        has_slopes=name in _KEEPS_SLOPES and all(m.has_slopes for m in operands if m),
        is_singular=marks.is_singular or is_steep or _saturates(equation, operands),
        form=_form(equation, operands),
    )


def _is_zero(atom: Any) -> bool:
    return isinstance(atom, core.Literal) and not np.any(atom.val)


def _divides_by(equation: Any) -> int | None:
    """The place of the operand that is a denominator."""
    name = equation.primitive.name
    is_reciprocal = name == "rsqrt" or (name == "integer_pow" and equation.params["y"] < 0)
    return 1 if name == "div" else 0 if is_reciprocal else None


def _may_overflow(equation: Any) -> bool:
    """A denominator that is one number is a parameter or a constant, and seldom zero."""
    place = _divides_by(equation)
    is_by_array = place is not None and equation.invars[place].aval.size > 1
    return is_by_array or equation.primitive.name in _OVERFLOWS


def _saturates(equation: Any, operands: list[Marks | None]) -> bool:
    name, place = equation.primitive.name, _divides_by(equation)
    if place is not None:
        return merged([operands[place]]).may_be_infinite
    if name == "select_n":  # The branch that is not chosen can be anything, such as 0/0.
        return any(operands[1:])
    return (name in _SATURATES or name == "exp") and merged(operands).may_be_infinite


def _form(equation: Any, operands: list[Marks | None]) -> str:
    name, forms = equation.primitive.name, {marks.form for marks in operands if marks}
    if name in ("lt", "le", "gt", "ge") or (name in ("and", "or", "not") and "order" in forms):
        return "order"
    if name in ("mul", "dot_general") and all(operands):
        return "squares"
    if name == "add" and not all(operands):  # A constant is added to keep a root smooth.
        return "positive" if forms <= {"squares", "positive"} else ""
    keeps = name in ("add", "reduce_sum", "mul", "div", "dot_general") and len(forms) == 1
    return "positive" if name == "exp" else forms.pop() if keeps else ""
