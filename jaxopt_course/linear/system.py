"""A symmetric system Ax = b, as the problem ½xᵀAx − bᵀx."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.point import Point
from jaxopt_course.core.problem import Problem, Report
from jaxopt_course.linalg.products import dot, norm
from jaxopt_course.tracing.traced import Function


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class LinearSystem(Problem):
    """Its function maps v to Av."""

    b: Array
    approximate_inverse: Function | None

    @property
    def is_preconditioned(self) -> bool:
        return self.approximate_inverse is not None

    def precondition(self, residual: Array) -> Array:
        function = self.approximate_inverse
        return residual if function is None else function(residual).vector

    def report(self, x: Array) -> Report:
        return Report(None, self.unflatten(-self.gradient(x)))

    def value(self, x: Array) -> Array:
        return dot(x, self.output(x) / 2 - self.b)

    def value_and_gradient(self, x: Array) -> tuple[Array, Array]:
        return self.value(x), self.output(x) - self.b

    def evaluate(self, x: Array) -> Point:
        """The point, with the residual's length as its optimality and Ax as its output."""
        product = self.output(x)
        value = dot(x, product / 2 - self.b)
        return Point(x, value, x[:0], norm(product - self.b), jnp.zeros_like(value), output=product)
