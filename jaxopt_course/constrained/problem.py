"""A cost with constraints, and its Lagrangian L = f − yᵀc.

The rows of c are the equalities, the inequalities, and then x − lower and upper − x if there are
bounds. A point's `dual` has a multiplier for each row.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.constrained.algebra import Algebra, DenseAlgebra
from jaxopt_course.core.point import Point, largest_magnitude
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.result import Multipliers, Result
from jaxopt_course.core.tolerances import WORKING
from jaxopt_course.linalg.products import combine, dot
from jaxopt_course.tracing.flatten import Layout, as_arrays


class Linearization(NamedTuple):
    values: Array
    jacobian: Any  # A `Matrix`.


def given_rows(problem: Problem, x: Array) -> Array:
    """The user's constraints, in a form from which the cost is dropped when it is compiled."""
    return problem.traced(x, problem.data)[1]["rows"].astype(x.dtype)


@dataclass(frozen=True, eq=False)
class Constrained(Problem):
    """The output is the cost followed by the user's constraints."""

    multipliers: Array | None = None  # With these, `value` is the Lagrangian.
    algebra: Algebra = DenseAlgebra()  # noqa: RUF009 (it is immutable)

    @staticmethod
    def adapt(output: Any) -> tuple[Array, dict[str, Any]]:
        cost, eq, ineq = Problem.adapt(output[0])[0], as_arrays(output[1]), as_arrays(output[2])
        leaves = jax.tree.leaves((eq, ineq))
        if any(leaf.dtype.kind in "bc" for leaf in leaves):
            raise TypeError(
                "`eq` and `ineq` must return real numbers, which are to be == 0 and >= 0. For "
                "a <= b return b - a, and not the comparison."
            )
        with jax.numpy_dtype_promotion("standard"):
            vector = jnp.concatenate([leaf.ravel() for leaf in (cost, *leaves)])
            rows = jnp.concatenate([jnp.zeros(0, vector.dtype), *map(jnp.ravel, leaves)])
        return vector, {"eq": eq, "ineq": ineq, "rows": rows}

    @property
    def key(self) -> Hashable:
        return super().key, self.algebra

    def count(self, kind: str) -> int:
        return sum(leaf.size for leaf in jax.tree.leaves(self.traced.program.outputs[1][kind]))

    @property
    def equalities(self) -> int:
        return self.count("eq")

    @property
    def given(self) -> int:
        """The number of rows that are not bounds."""
        return self.equalities + self.count("ineq")

    @property
    def is_frozen(self) -> Array:
        return self.box.lower == self.box.upper

    @property
    def is_equality(self) -> Array:
        """An unknown whose bounds are equal has one row, as an equality."""
        return self.all_rows(jnp.arange(self.given) < self.equalities, self.is_frozen, False)

    @property
    def is_inequality(self) -> Array:
        """Bounds are idle on an unknown with an equality to itself, such as a first state."""
        is_loose = ~self.is_frozen & ~self.algebra.pinned(self)
        lower, upper = (jnp.isfinite(side) & is_loose for side in self.box)
        return self.all_rows(jnp.arange(self.given) >= self.equalities, lower, upper)

    def all_rows(self, given: Array, lower: Any, upper: Any) -> Array:
        sides = [jnp.broadcast_to(s, (self.size, *given.shape[1:])) for s in (lower, upper)]
        return jnp.concatenate([given, *sides]) if self.bounded else given

    def at_solution(self, x: Array) -> Self:
        return self

    def report(self, x: Array) -> dict[str, Any]:
        return {"aux": super().report(x)["aux"]}

    def value(self, x: Array) -> Array:
        cost = self.output(x)[0]
        return (
            cost if self.multipliers is None else cost - dot(self.multipliers, self.constraints(x))
        )

    def lagrangian(self, multipliers: Array) -> Self:
        return replace(self, multipliers=multipliers)

    def constraints(self, x: Array) -> Array:
        return self._with_bounds(given_rows(self, x), x)

    def _with_bounds(self, given: Array, x: Array) -> Array:
        """An open side reads as a row that is always one."""
        lower, upper = self.box
        above, below = jnp.isfinite(lower), jnp.isfinite(upper)
        return self.all_rows(given, jnp.where(above, x - lower, 1), jnp.where(below, upper - x, 1))

    def violations(self, values: Array) -> Array:
        return jnp.where(self.is_equality, values, jnp.minimum(values, 0))

    def is_feasible(self, rows: Linearization, size: Array) -> Array:
        """To the accuracy that a method works to, for unknowns of this size."""
        allowed = WORKING(self.eps) * dot(abs(rows.jacobian), size)
        return jnp.all(jnp.abs(self.violations(rows.values)) <= allowed)

    def evaluate(self, x: Array) -> Point:
        """The point with no multipliers, and with the constraints as its model."""
        output, gradient, jacobian = self.algebra.linearize(self, x)
        model = Linearization(self._with_bounds(output[1:], x), jacobian)
        point = Point(x, output[0], gradient, output[0], self.noise(output[0]), model)
        return self.with_multipliers(point, jnp.zeros_like(model.values))

    def with_multipliers(self, point: Point, multipliers: Array) -> Point:
        """Optimality is the largest error in the KKT conditions."""
        values, jacobian = point.model
        slope = jnp.where(self.is_frozen, 0, point.gradient - combine(multipliers, jacobian))
        slackness = jnp.where(self.is_inequality, multipliers * values, 0)
        errors = jnp.concatenate([slope, self.violations(values), slackness])
        return point._replace(optimality=largest_magnitude(errors), dual=multipliers)

    def curvature(self, point: Point) -> Any:
        """The Hessian of the Lagrangian."""
        return self.algebra.hessian(self.lagrangian(point.dual), point.x)

    @property
    def has_pattern(self) -> bool:
        return self.algebra.is_sparse

    def pattern_fits(self, point: Point) -> Array:
        return self.algebra.pattern_fits(self, point.x, point.dual)

    def complete(self, result: Result, point: Point) -> Result:
        shapes, start = self.traced.program.outputs[1], 0
        parts = []
        for kind in ("eq", "ineq"):
            leaves, structure = jax.tree.flatten(shapes[kind])
            layout = Layout(
                structure, tuple(v.shape for v in leaves), (point.x.dtype,) * len(leaves)
            )
            parts.append(layout.unflatten(point.dual[start : start + layout.size]))
            start += layout.size
        sides = [None, None]
        if self.bounded:
            lower, upper = point.dual[start:].reshape(2, -1)
            turned = jnp.where(lower < 0, lower, 0)  # A frozen unknown may press either way.
            sides = [self.unflatten(lower - turned), self.unflatten(upper - turned)]
        violation = lax.stop_gradient(largest_magnitude(self.violations(self.constraints(point.x))))
        return replace(result, multipliers=Multipliers(*parts, *sides), violation=violation)
