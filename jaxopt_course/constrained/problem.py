"""A cost with constraints, and its Lagrangian L = f − yᵀc.

The rows of c are the equalities, the inequalities, and then x − lower and upper − x if there are
bounds. A point's `dual` has a multiplier for each row.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxopt_course.core.point import Point, largest_magnitude
from jaxopt_course.core.problem import STATIC, cost_of
from jaxopt_course.core.result import Multipliers, Result
from jaxopt_course.core.tolerances import HALF_DIGITS, WORKING
from jaxopt_course.linalg.entries import finite_entries, magnitudes
from jaxopt_course.linalg.factors.augmented import System
from jaxopt_course.linalg.products import Matrix, Operator, combine, dot, finite_part
from jaxopt_course.linalg.sparse.colouring import Colouring
from jaxopt_course.linalg.sparse.matrix import Sparse
from jaxopt_course.linalg.storage import Storage, WithJacobian, jacobian_of
from jaxopt_course.tracing.flatten import Layout, PyTree
from jaxopt_course.tracing.output import Output


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Constrained(WithJacobian):
    """Its function has `constraints`. The output is the cost followed by those."""

    multipliers: Array | None = None  # With these, `value` is the Lagrangian.
    storage: Storage = field(default="dense", metadata=STATIC)  # Of the constraints' Jacobian.
    hessian_storage: Storage = field(default="dense", metadata=STATIC)
    system: System | None = field(default=None, metadata=STATIC)  # If those two are sparse.
    is_warm: bool = field(default=False, metadata=STATIC)

    @property
    def fixes_on_bounds(self) -> bool:
        """Whether a factor leaves out the unknowns on their bounds. That is quicker than treating
        those as rows, but it cannot then choose among rows that depend on each other."""
        return self.system is not None or (self.is_warm and self.bounded)

    def count(self, kind: str) -> int:
        return sum(leaf.size for leaf in jax.tree.leaves(self._shapes(kind)))

    def _shapes(self, kind: str) -> PyTree:
        return getattr(self.shapes.constraints, kind)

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
        is_loose = ~self.is_frozen & ~self._is_pinned
        lower, upper = (jnp.isfinite(side) & is_loose for side in self.box)
        return self.all_rows(jnp.arange(self.given) >= self.equalities, lower, upper)

    @property
    def _is_pinned(self) -> np.ndarray:
        """Only a sparse pattern shows which unknowns those are."""
        if self.system is None:
            return np.array(False)
        given = self.system.jacobian
        is_alone = np.bincount(given.rows, minlength=given.shape[0])[given.rows] == 1
        chosen = given.columns[is_alone & (given.rows < self.equalities)]
        return np.bincount(chosen, minlength=self.size) > 0

    def all_rows(self, given: Array, lower: ArrayLike, upper: ArrayLike) -> Array:
        sides = [jnp.broadcast_to(s, (self.size, *given.shape[1:])) for s in (lower, upper)]
        return jnp.concatenate([given, *sides]) if self.bounded else given

    def at_solution(self, x: Array) -> Self:
        return self

    def output(self, x: Array) -> Array:
        output = self.call(x)
        return jnp.concatenate([cost_of(output)[None], rows_of(output)])

    def given_rows(self, x: Array) -> Array:
        """The user's constraints alone. The cost is dropped when this is compiled."""
        return rows_of(self.call(x))

    def value(self, x: Array) -> Array:
        cost = self.output(x)[0]
        return (
            cost if self.multipliers is None else cost - dot(self.multipliers, self.constraints(x))
        )

    def lagrangian(self, multipliers: Array) -> Self:
        return replace(self, multipliers=multipliers)

    def constraints(self, x: Array) -> Array:
        return self._with_bounds(self.given_rows(x), x)

    def _with_bounds(self, given: Array, x: Array) -> Array:
        """An open side reads as a row that is always one."""
        lower, upper = self.box
        above, below = jnp.isfinite(lower), jnp.isfinite(upper)
        return self.all_rows(given, jnp.where(above, x - lower, 1), jnp.where(below, upper - x, 1))

    def violations(self, values: Array) -> Array:
        return jnp.where(self.is_equality, values, jnp.minimum(values, 0))

    def is_feasible(self, point: Point, size: Array) -> Array:
        """To the accuracy that a method works to, for unknowns of this size."""
        allowed = WORKING(self.eps) * dot(magnitudes(point.jacobian), size)
        return jnp.all(jnp.abs(self.violations(point.output)) <= allowed)

    def is_feasible_as_stated(self, point: Point) -> Array:
        """To half the digits of each row's terms at the point, or of one in the user's units."""
        terms = 1 + dot(magnitudes(point.jacobian), jnp.abs(point.x))
        return jnp.all(jnp.abs(self.violations(point.output)) <= HALF_DIGITS(self.eps) * terms)

    def linearize(self, x: Array) -> tuple[Array, Array, Array, Operator]:
        """The cost and its gradient, and the user's constraints and their Jacobian."""
        if self.storage == "dense":  # One set of passes gives both derivatives.
            output, columns = self.first_order.transposed_jacobian(self.output, x)
            return output[0], columns[:, 0], output[1:], columns[:, 1:].T
        cost, gradient = jax.value_and_grad(lambda x: cost_of(self.call(x)))(x)
        return cost, gradient, *jacobian_of(self.storage, self.first_order, self.given_rows, x)

    def evaluate(self, x: Array) -> Point:
        """The point with no multipliers, and with the constraints and their Jacobian."""
        cost, gradient, given, jacobian = self.linearize(x)
        values = self._with_bounds(given, x)
        if self.bounded and isinstance(jacobian, Sparse) and self.system:
            jacobian = self.system.with_bounds(jacobian)
        elif self.bounded:
            identity = jnp.eye(self.size, dtype=x.dtype)
            jacobian = self.all_rows(jnp.asarray(jacobian), identity, -identity)
        point = Point(x, cost, gradient, cost, self.noise(cost), output=values, jacobian=jacobian)
        return self.with_multipliers(point, jnp.zeros_like(values))

    def with_multipliers(self, point: Point, multipliers: Array) -> Point:
        """Optimality is the largest error in the KKT conditions."""
        values, jacobian = point.output, point.jacobian
        slope = jnp.where(self.is_frozen, 0, point.gradient - combine(multipliers, jacobian))
        slackness = jnp.where(self.is_inequality, multipliers * values, 0)
        errors = jnp.concatenate([slope, self.violations(values), slackness])
        return point._replace(optimality=largest_magnitude(errors), dual=multipliers)

    def curvature(self, point: Point) -> Matrix:
        """The Hessian of the Lagrangian, with zeros for any entries that are not finite."""
        lagrangian, x = self.lagrangian(point.dual), point.x
        if not isinstance(self.hessian_storage, Colouring):
            return finite_part(lagrangian.hessian(x))
        product = lagrangian.hessian_operator(x)
        return finite_entries(self.hessian_storage.evaluate(product, product, x.dtype))

    def pattern_fits(self, point: Point) -> Array:
        assert isinstance(self.hessian_storage, Colouring)
        x, product = point.x, self.lagrangian(point.dual).hessian_operator(point.x)
        return super().pattern_fits(point) & self.hessian_storage.fits(
            product, product, x, self.eps
        )

    def complete(self, result: Result, point: Point) -> Result:
        parts, start = [], 0
        for kind in ("eq", "ineq"):
            leaves, structure = jax.tree.flatten(self._shapes(kind))
            layout = Layout(
                structure, tuple(v.shape for v in leaves), (point.x.dtype,) * len(leaves)
            )
            parts.append(layout.unflatten(point.dual[start : start + layout.size]))
            start += layout.size
        sides = [None, None]
        if self.bounded:
            lower, upper = point.dual[start:].reshape(2, -1)
            if self.by_differences:  # No difference is taken in a frozen unknown.
                lower, upper = (jnp.where(self.is_frozen, jnp.nan, side) for side in (lower, upper))
            turned = jnp.where(lower < 0, lower, 0)  # A frozen unknown may press either way.
            sides = [self.unflatten(lower - turned), self.unflatten(upper - turned)]
        violation = lax.stop_gradient(largest_magnitude(self.violations(self.constraints(point.x))))
        return replace(result, multipliers=Multipliers(*parts, *sides), violation=violation)


def rows_of(output: Output) -> Array:
    assert output.constraints is not None
    return output.constraints.vector.astype(output.vector.dtype)
