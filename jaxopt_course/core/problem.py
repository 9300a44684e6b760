"""A problem as a method sees it: one real vector in, derivatives on request.

A problem is a pytree. Its leaves are the numbers that the solution depends on, so the compiled
solve takes it as an argument and the derivative rule differentiates with respect to it. Its
structure, with its static fields, is all that shapes the compiled program.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple, Self
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_course.core.bounds import Box
from jaxopt_course.core.messages import BY_DIFFERENCES
from jaxopt_course.core.modes import RESTRICTIVE, UNDIFFERENTIABLE, Modes
from jaxopt_course.core.point import Point, largest_magnitude
from jaxopt_course.core.result import Result
from jaxopt_course.core.tolerances import ROUNDINGS
from jaxopt_course.differences.function import Differenced, holds_black_box
from jaxopt_course.tracing.flatten import Layout, PyTree
from jaxopt_course.tracing.jaxprs import Program
from jaxopt_course.tracing.output import Output
from jaxopt_course.tracing.signature import CUSTOM
from jaxopt_course.tracing.traced import Function, Traced

STATIC = {"static": True}  # The metadata of a field that is part of a pytree's structure.

# A verdict forms the Hessian for up to this many unknowns, if no array on the way has more entries
# than the second limit. Otherwise only products with it are used.
LARGEST_HESSIAN = 128
LARGEST_INTERMEDIATE = 2**26
# A cost with a larger array than this is quicker to differentiate one direction at a time.
LARGEST_BATCHED = 2**18

_known_modes: WeakKeyDictionary[Traced, dict[tuple[str, bool], Modes]] = WeakKeyDictionary()


class Report(NamedTuple):
    """The fields of a `Result` that come from the user's function."""

    aux: PyTree
    residuals: PyTree


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise a function's cost, within any bounds."""

    function: Function
    bounds: Box | None = None
    held: Array | None = None  # −1 or +1 for an unknown that is held at its lower or upper bound.
    # If this is set, second derivatives come from differences over such a move in each unknown.
    spacing: Array | None = field(default=None, kw_only=True)
    has_residuals: ClassVar[bool] = False

    @property
    def layout(self) -> Layout:
        return self.function.layout

    @property
    def size(self) -> int:
        """The number of real unknowns."""
        return self.layout.size

    @property
    def dtype(self) -> np.dtype:
        return self.layout.dtype

    @property
    def eps(self) -> float:
        """The machine epsilon of the coarsest type among the unknowns and the output."""
        return float(jnp.finfo(self.function.traced.precision).eps)

    @property
    def program(self) -> Program:
        """The function's, to measure its length and its arrays."""
        return self.function.traced.program

    @property
    def shapes(self) -> Output:
        """What `call` returns, with shapes and dtypes as leaves."""
        return self.program.outputs

    @property
    def is_small(self) -> bool:
        intermediate = self.size * self.program.largest_array
        return self.size <= LARGEST_HESSIAN and intermediate <= LARGEST_INTERMEDIATE

    @property
    def kinks(self) -> frozenset[str]:
        """The functions that may give the cost a kink."""
        return frozenset() if self.by_differences else self.function.traced.marks.kinks

    @property
    def is_singular(self) -> bool:
        """Whether its derivative may be NaN at a point where its value is finite."""
        return not self.by_differences and self.function.traced.marks.is_singular

    @property
    def calls_host(self) -> bool:
        """Whether it runs the user's Python code, which two threads may not enter at once."""
        if "calls no host" in self.function.traced.checks:
            return False
        programs = [self.program]
        if (
            self.program.primitives & CUSTOM and not self.by_differences
        ):  # A rule may make the call.
            x = jax.ShapeDtypeStruct((self.size,), self.dtype)
            programs.append(Program.trace(self.gradient, x)[0])
        if any(program.calls_host for program in programs):
            return True
        self.function.traced.checks.add("calls no host")
        return False

    def frozen(self) -> Self:
        """The same, with no derivative passing to its leaves."""
        return lax.stop_gradient(self)

    def within(self, bounds: Box | None) -> Self:
        return replace(self, bounds=bounds)

    @property
    def bounded(self) -> bool:
        return self.bounds is not None

    @property
    def box(self) -> Box:
        """The bounds, which are infinite if there are none."""
        if self.bounds is not None:
            return self.bounds
        endless = jnp.full(self.size, jnp.inf, self.dtype)
        return Box(-endless, endless)

    def project(self, x: Array) -> Array:
        """The nearest point within the bounds."""
        return jnp.clip(x, *self.box) if self.bounded else x

    def is_free(self, x: Array, gradient: Array) -> Array:
        """Whether each unknown is clear of its bounds, or at least does not press on one."""
        return self.box.pressed(x, gradient) == 0 if self.bounded else jnp.ones(x.shape, bool)

    def at_solution(self, x: Array) -> Self:
        """The problem that x solves without bounds: those that it presses on are built in."""
        if not self.bounded:
            return self
        frozen, x = self.frozen(), lax.stop_gradient(x)
        return replace(self, held=frozen.box.pressed(x, frozen.gradient(x)))

    def lagrangian(self, multipliers: Array) -> Self:
        """The problem whose value is the Lagrangian. Without constraints, that is the cost."""
        return self

    def restrict(self, vector: Array) -> Array:
        """The vector with zeros for the unknowns that are held."""
        return vector if self.held is None else jnp.where(self.held == 0, vector, 0)

    def _hold(self, x: Array) -> Array:
        if self.held is None:
            return x
        return jnp.where(self.held == 0, x, jnp.where(self.held < 0, *self.box))

    def flatten(self, leaves: list[Array]) -> Array:
        """The vector for the leaves of a pytree like the user's start."""
        return self.layout.flatten(leaves)

    def unflatten(self, x: Array) -> PyTree:
        """The vector in the structure of the user's start."""
        return self.layout.unflatten(x)

    def call(self, x: Array) -> Output:
        return self.function(self._hold(x))

    def output(self, x: Array) -> Array:
        return self.call(x).vector

    def report(self, x: Array) -> Report:
        output = self.function(x)
        return Report(output.aux, output.residuals)

    def value(self, x: Array) -> Array:
        return cost_of(self.call(x))

    def value_and_gradient(self, x: Array) -> tuple[Array, Array]:
        if self.first_order.reverse:
            return jax.value_and_grad(self.value)(x)
        return self.first_order.transposed_jacobian(self.value, x)

    def gradient(self, x: Array) -> Array:
        gradient = self.value_and_gradient(x)[1] if self.spacing is None else self._by_spacing(x)
        # A held unknown is tied to its bound by a spring, which keeps the Hessian regular.
        return gradient if self.held is None else self.restrict(gradient) + (x - self._hold(x))

    def _by_spacing(self, x: Array) -> Array:
        """The exact gradient, with the derivatives of a central difference of the cost."""
        assert self.spacing is not None
        frozen, at = self.frozen(), lax.stop_gradient(x)
        up, down = (frozen.project(at + sign * self.spacing) - at for sign in (1, -1))
        moves = jnp.concatenate([jnp.diag(up), jnp.diag(down)])
        above, below = lax.map(lambda move: self.value(x + move), moves).reshape(2, -1)
        slopes = (above - below) / jnp.where(up > down, up - down, jnp.inf)
        return frozen.value_and_gradient(at)[1] + (slopes - lax.stop_gradient(slopes))

    def hessian(self, x: Array) -> Array:
        """The matrix of second derivatives: `jax.hessian`, in the modes that the cost allows."""
        return self.gradient_and_hessian(x)[1]

    def gradient_and_hessian(self, x: Array) -> tuple[Array, Array]:
        if self.program.largest_array <= LARGEST_BATCHED:
            return self.second_order.transposed_jacobian(self.gradient, x)
        gradient, product = self.second_order.linearize(self.gradient, x)
        return gradient, lax.map(product, jnp.eye(x.size, dtype=x.dtype))

    def gradient_and_model(self, x: Array) -> tuple[Array, Array]:
        """With any stand-in for the Hessian that needs no more calls. Its user must check it."""
        return self.gradient_and_hessian(x)

    def hessian_operator(self, x: Array) -> Callable[[Array], Array]:
        """The map from v to the Hessian times v, in memory linear in the size."""
        return self.second_order.linearize(self.gradient, x)[1]

    def preconditioner(self, x: Array) -> Callable[[Array], Array] | None:
        """A quick solver for a definite matrix that is like the Hessian, if there is one."""
        return None

    def model_is_level(self, point: Point) -> Array | None:
        """Whether the point's model rules out a slope that the Hessian is too coarse to show."""
        return None

    @property
    def has_pattern(self) -> bool:
        """Whether its derivatives are computed from a sparse pattern, which may be wrong."""
        return False

    def pattern_fits(self, point: Point) -> Array:
        """Whether the sparse derivatives agree with true products at the point."""
        return jnp.bool(True)

    def complete(self, result: Result, point: Point) -> Result:
        """The result with any fields that follow from the solution, such as its multipliers."""
        return result

    def noise(self, value: Array) -> Array:
        return ROUNDINGS * self.eps * jnp.abs(value)

    def evaluate(self, x: Array) -> Point:
        value, gradient = self.value_and_gradient(x)
        return self.point(x, value, gradient, self.noise(value))

    def point(self, x: Array, value: Array, gradient: Array, noise: Array) -> Point:
        """A point whose gradient is projected: it has zeros where x presses on a bound."""
        if isinstance(self.function, Differenced):
            noise = jnp.maximum(noise, ROUNDINGS * self.function.noise(value, gradient))
        if self.bounded:
            gradient = jnp.where(self.is_free(x, gradient), gradient, 0)
        return Point(x, value, gradient, largest_magnitude(gradient), noise)

    def evaluate_value(self, x: Array) -> Point:
        """A point for a method that uses no derivatives."""
        value = self.value(x)
        return Point(x, value, x[:0], jnp.zeros_like(value), self.noise(value))

    @property
    def by_differences(self) -> bool:
        """Whether its derivatives come from the host, where each costs calls of the function."""
        return isinstance(self.function, Differenced)

    @property
    def needs_differences(self) -> bool:
        """Whether JAX alone cannot differentiate it. A loop bars one mode, and a rule the other."""
        found = self.program.primitives
        is_doubtful = found & UNDIFFERENTIABLE or found >= {"while", "custom_vjp_call"}
        lacks = bool(is_doubtful) and self.first_order == Modes(forward=False, reverse=False)
        return holds_black_box(self.program) or lacks

    def with_own_record(self, start: PyTree) -> Self:
        """The same for a new solve, of which the host is to keep a record if it takes part."""
        if not isinstance(self.function, Differenced):
            return self
        return replace(self, function=self.function.opened(start))

    def with_calls(self, result: Result) -> Result:
        """The result with the host's count of evaluations, if it has made any."""
        if not isinstance(self.function, Differenced):
            return result
        calls = jax.block_until_ready(self.function.count_calls(result))  # Any failure shows here.
        kinks = jnp.where(calls > 0, jnp.int32(BY_DIFFERENCES), 0) * (
            not holds_black_box(self.program)
        )
        return replace(result, nfev=jnp.where(calls > 0, calls, result.nfev), _kinks=kinks)

    def roughly(self) -> Self:
        """The same for a method's own use, where the cheaper forward differences will do."""
        if not isinstance(self.function, Differenced):
            return self
        return replace(self, function=replace(self.function, is_rough=True))

    @property
    def first_order(self) -> Modes:
        return self._modes("value")

    @property
    def second_order(self) -> Modes:
        return self._modes("gradient" if self.spacing is None else "value")

    def _modes(self, name: str) -> Modes:
        if not self.program.primitives & RESTRICTIVE:
            return Modes()
        known = _known_modes.setdefault(self.function.traced, {})
        if (key := (name, self.by_differences)) not in known:
            x = jax.ShapeDtypeStruct((self.size,), self.dtype)
            plain = replace(self, held=None, spacing=None)
            known[key] = Modes.of(lambda x, problem: getattr(problem, name)(x), x, plain)
        return known[key]


def cost_of(output: Output) -> Array:
    """The cost of a vector is half the sum of its squares, unless the output has another."""
    if output.cost is not None:
        return output.cost.astype(output.vector.dtype)
    return jnp.sum(output.vector * output.vector) / 2 if output.vector.ndim else output.vector
