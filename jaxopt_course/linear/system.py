"""A symmetric system Ax = b, as the problem ½xᵀAx − bᵀx."""

from dataclasses import dataclass
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.point import Point
from jaxopt_course.core.problem import Problem
from jaxopt_course.linalg.products import dot, norm
from jaxopt_course.tracing.flatten import as_vector


@dataclass(frozen=True, eq=False)
class LinearSystem(Problem):
    """The traced function maps v to Av and to the preconditioned v. The data ends with b."""

    @staticmethod
    def adapt(output: Any) -> tuple[Array, dict[str, Any]]:
        product, preconditioned = output
        fields = {}
        if preconditioned is not None:
            fields["preconditioned"] = as_vector(preconditioned, "preconditioner")[0]
        return as_vector(product, "A")[0], fields

    @property
    def b(self) -> Array:
        return self.data[-1]

    def with_b(self, b: Array) -> Self:
        return self.with_data([*self.data[: self.traced.data_count], b])

    @property
    def is_preconditioned(self) -> bool:
        return "preconditioned" in self.traced.program.outputs[1]

    def precondition(self, residual: Array) -> Array:
        """XLA drops the product with A, which is not used."""
        return super().report(residual).get("preconditioned", residual).astype(residual.dtype)

    def report(self, x: Array) -> dict[str, Any]:
        return {"residuals": self.unflatten(-self.gradient(x))}

    def value(self, x: Array) -> Array:
        return dot(x, self.output(x) / 2 - self.b)

    def value_and_gradient(self, x: Array) -> tuple[Array, Array]:
        return self.value(x), self.output(x) - self.b

    def evaluate(self, x: Array) -> Point:
        """The point, with the residual's length as its optimality and Ax as its model."""
        product = self.output(x)
        value = dot(x, product / 2 - self.b)
        return Point(x, value, x[:0], norm(product - self.b), jnp.zeros_like(value), product)
