"""A smooth cost f plus a term g that has a proximal map. A projection is one, for g = 0 on a set.

x is a solution if it is a fixed point: x = prox(x − t·∇f, t), for any steps t > 0.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.core.point import Point
from jaxopt_course.core.problem import Problem
from jaxopt_course.fitting.residuals import SumOfSquares
from jaxopt_course.linalg.generic import generic_vector
from jaxopt_course.linalg.products import finite_part, norm, positive_or
from jaxopt_course.linalg.scaling import estimate_scale


@dataclass(frozen=True, eq=False)
class Composite(Problem):
    """`value` and its derivatives are f's. The term's data follows the cost's."""

    term: Any = None  # The trace of (v, t) ↦ prox(v, t), with g(v) as a field.
    is_separable: bool = False

    @property
    def key(self) -> Hashable:
        return super().key, self.term, self.is_separable

    def _call_term(self, x: Array, steps: Array) -> tuple[Array, dict[str, Any]]:
        steps = jnp.broadcast_to(steps, x.shape)
        return self.term(jnp.concatenate([x, steps]), self.data[self.traced.data_count :])

    def prox(self, x: Array, steps: Array) -> Array:
        return self.project(self._call_term(x, steps)[0])

    def penalty(self, x: Array) -> Array:
        return self._call_term(x, jnp.ones_like(x))[1]["penalty"].astype(x.dtype)

    def evaluate(self, x: Array) -> Point:
        """The value includes g. The gradient is f's, and the method sets the optimality."""
        (value, gradient), penalty = self.value_and_gradient(x), self.penalty(x)
        noise = self.noise(jnp.abs(value) + jnp.abs(penalty))
        return Point(x, value + penalty, gradient, norm(gradient), noise)

    def residual(self, x: Array, gradient: Array, steps: Array) -> Array:
        return x - self.prox(x - steps * gradient, steps)

    def natural_steps(self, x: Array) -> Array:
        """About the inverse curvature of f: in each unknown if g allows that, or else overall."""
        x = lax.stop_gradient(x)
        product = self.frozen().hessian_operator(x)
        if self.is_separable:
            return estimate_scale(lambda v: finite_part(product(v)), x) ** -2
        probe = generic_vector(x)
        return jnp.full_like(x, positive_or(norm(probe) / norm(product(probe)), 1))


@dataclass(frozen=True, eq=False)
class CompositeSquares(Composite, SumOfSquares):
    """The same, where f is half a sum of squares."""
