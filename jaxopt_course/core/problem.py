"""The user's function as a method sees it: one real vector in, derivatives on request."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.core.bounds import Box
from jaxopt_course.core.modes import RESTRICTIVE, Modes
from jaxopt_course.core.point import Point, largest_magnitude
from jaxopt_course.core.result import Result
from jaxopt_course.core.tolerances import ROUNDINGS
from jaxopt_course.tracing.flatten import Layout, PyTree, require_numbers
from jaxopt_course.tracing.jaxprs import Program
from jaxopt_course.tracing.signature import CUSTOM
from jaxopt_course.tracing.traced import Traced

# A verdict forms the Hessian for up to this many unknowns, if no array on the way has more entries
# than the second limit. Otherwise only products with it are used.
LARGEST_DENSE = 128
LARGEST_INTERMEDIATE = 2**26
# A cost with a larger array than this is quicker to differentiate one direction at a time.
LARGEST_BATCHED = 2**18

_known_modes: WeakKeyDictionary[Traced, dict[str, Modes]] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Problem:
    """A scalar cost with its arguments and closed-over values filled in."""

    traced: Traced
    data: list[Any]
    bounded: bool = False  # Whether the data ends with the lower and the upper bounds.
    held: Array | None = None  # −1 or +1 for an unknown that is held at its lower or upper bound.
    has_residuals: ClassVar[bool] = False

    @staticmethod
    def adapt(output: Any) -> tuple[Array, dict[str, Any]]:
        """Check the user's output. Return it as an array, and any fields for the `Result`."""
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
        return jnp.reshape(output, ()), {}

    @property
    def layout(self) -> Layout:
        return self.traced.layout

    @property
    def size(self) -> int:
        """The number of real unknowns."""
        return self.layout.size

    @property
    def eps(self) -> float:
        """The machine epsilon of the coarsest type among the unknowns and the output."""
        return float(jnp.finfo(self.traced.precision).eps)

    @property
    def is_small(self) -> bool:
        intermediate = self.size * self.traced.program.largest_array
        return self.size <= LARGEST_DENSE and intermediate <= LARGEST_INTERMEDIATE

    @property
    def kinks(self) -> frozenset[str]:
        """The functions that may give the cost a kink."""
        return self.traced.marks().kinks

    @property
    def is_singular(self) -> bool:
        """Whether its derivative may be NaN at a point where its value is finite."""
        return self.traced.marks().is_singular

    @property
    def calls_host(self) -> bool:
        """Whether it runs the user's Python code, which two threads may not enter at once."""
        if "calls no host" in self.traced.checks:
            return False
        used = set(self.traced.program.primitives)
        if used & CUSTOM and self.first_order != Modes(False, False):  # A rule may make the call.
            x = jax.ShapeDtypeStruct((self.size,), self.layout.dtype)
            used |= Program.trace(self.gradient, x)[0].primitives
        if any("callback" in name for name in used):
            return True
        self.traced.checks.add("calls no host")
        return False

    @property
    def key(self) -> Hashable:
        """What shapes the compiled solve, apart from the trace."""
        return self.bounded

    def with_data(self, data: list[Any]) -> Self:
        return replace(self, data=data)

    def frozen(self) -> Self:
        """The same, with no derivative passing to its data."""
        return self.with_data(lax.stop_gradient(self.data))

    def with_bounds(self, box: Box | None) -> Self:
        """The same within this box, in place of any other."""
        if box is None:
            return self
        return replace(self, data=[*self.data[: -2 if self.bounded else None], *box], bounded=True)

    @property
    def box(self) -> Box:
        if self.bounded:
            return Box(*self.data[-2:])
        endless = jnp.full(self.size, jnp.inf, self.layout.dtype)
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

    def restrict(self, vector: Array) -> Array:
        """The vector with zeros for the unknowns that are held."""
        return vector if self.held is None else jnp.where(self.held == 0, vector, 0)

    def _hold(self, x: Array) -> Array:
        if self.held is None:
            return x
        return jnp.where(self.held == 0, x, jnp.where(self.held < 0, *self.box))

    def unflatten(self, x: Array) -> PyTree:
        """The vector in the structure of the user's start."""
        return self.layout.unflatten(x)

    def output(self, x: Array) -> Array:
        return self.traced(self._hold(x), self.data)[0]

    def report(self, x: Array) -> dict[str, Any]:
        """The fields of the `Result` that come from the user's function, such as `aux`."""
        return self.traced(x, self.data)[1]

    def value(self, x: Array) -> Array:
        return self.output(x)

    def value_and_gradient(self, x: Array) -> tuple[Array, Array]:
        if self.first_order.reverse:
            return jax.value_and_grad(self.value)(x)
        if self.first_order.forward:
            return self.first_order.transposed_jacobian(self.value, x)
        raise TypeError(
            "JAX cannot differentiate the cost in either mode. Give its callback or loop a "
            "`jax.custom_jvp` or `jax.custom_vjp` rule, or use method='nelder-mead'."
        )

    def gradient(self, x: Array) -> Array:
        gradient = self.value_and_gradient(x)[1]
        # A held unknown is tied to its bound by a spring, which keeps the Hessian regular.
        return gradient if self.held is None else self.restrict(gradient) + (x - self._hold(x))

    def hessian(self, x: Array) -> Array:
        """The matrix of second derivatives: `jax.hessian`, in the modes that the cost allows."""
        return self.gradient_and_hessian(x)[1]

    def gradient_and_hessian(self, x: Array) -> tuple[Array, Array]:
        if self.traced.program.largest_array <= LARGEST_BATCHED:
            return self.second_order.transposed_jacobian(self.gradient, x)
        gradient, product = self.second_order.linearize(self.gradient, x)
        return gradient, lax.map(product, jnp.eye(x.size, dtype=x.dtype))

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
        if self.bounded:
            gradient = jnp.where(self.is_free(x, gradient), gradient, 0)
        return Point(x, value, gradient, largest_magnitude(gradient), noise)

    def evaluate_value(self, x: Array) -> Point:
        """A point for a method that uses no derivatives."""
        value = self.value(x)
        return Point(x, value, x[:0], jnp.zeros_like(value), self.noise(value))

    @property
    def first_order(self) -> Modes:
        return self._modes("value")

    @property
    def second_order(self) -> Modes:
        return self._modes("gradient")

    def _modes(self, name: str) -> Modes:
        if not self.traced.program.primitives & RESTRICTIVE:
            return Modes()
        known = _known_modes.setdefault(self.traced, {})
        if name not in known:
            known[name] = Modes.of(
                lambda x, data: getattr(replace(self, data=data, held=None), name)(x),
                jax.ShapeDtypeStruct((self.size,), self.layout.dtype),
                self.data,
            )
        return known[name]
