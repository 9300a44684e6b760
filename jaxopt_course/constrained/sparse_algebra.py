"""The linear algebra of a large constrained problem: sparse derivatives and a sparse KKT matrix."""

from functools import cached_property
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_course.constrained.algebra import Algebra
from jaxopt_course.core.problem import cost_of
from jaxopt_course.fitting.sparse.direct import Direct
from jaxopt_course.linalg.entries import only_rows
from jaxopt_course.linalg.products import finite_part
from jaxopt_course.linalg.sparse.augmented import Augmented, OnBounds, System
from jaxopt_course.linalg.sparse.colouring import Colouring, Operator
from jaxopt_course.linalg.sparse.matrix import Pattern, Sparse

# A row this soft holds nothing.
SOFTEST = 1e20


def jacobian_products(problem: Any, x: Array) -> tuple[Operator, Operator]:
    return problem.first_order.both_ways(problem.given_rows, x)[1:]


class SparseAlgebra(Algebra):
    """The rows for the bounds have one entry each, and stay out of the KKT matrix."""

    is_sparse: ClassVar[bool] = True

    def __init__(self, hessian: Pattern, jacobian: Pattern) -> None:
        self.system, n = System(hessian, jacobian), hessian.shape[0]
        identity = Pattern(np.arange(n), np.arange(n), (n, n))
        self._bounded = jacobian.above(identity).above(identity)

    def pinned(self, problem: Any) -> np.ndarray:
        given = self.system.jacobian
        is_alone = np.bincount(given.rows, minlength=given.shape[0])[given.rows] == 1
        chosen = given.columns[is_alone & (given.rows < problem.equalities)]
        return np.bincount(chosen, minlength=problem.size) > 0

    def with_bounds(self, problem: Any, given: Sparse) -> Sparse:
        ones = jnp.ones(problem.size, given.values.dtype)
        return (
            Sparse(jnp.concatenate([given.values, ones, -ones]), self._bounded)
            if problem.bounded
            else given
        )

    def fit_multipliers(self, problem: Any, jacobian: Sparse, slope: Array) -> Array:
        count, is_equality = problem.equalities, problem.is_equality[: problem.given]
        rows = only_rows(self._split(jacobian)[0], is_equality)
        softness = (~is_equality).astype(slope.dtype)
        factor = Augmented.of(
            self.system, self.no_hessian(slope), rows, jnp.ones_like(slope), softness
        )
        return factor.solve(slope, jnp.zeros(count, slope.dtype))[1]

    def barrier_factor(
        self,
        problem: Any,
        hessian: Sparse,
        jacobian: Sparse,
        stiffness: Array,
        first_shift: Array,
    ) -> Augmented:
        (rows, slopes), m = self._split(jacobian), problem.given
        own = jnp.sum(self._by_side(stiffness[m:]) * slopes**2, axis=0) + problem.is_frozen
        softness = jnp.where(problem.is_equality[:m], 0, jnp.minimum(1 / stiffness[:m], SOFTEST))
        factor = Augmented.of(self.system, hessian, rows, own, softness)
        return factor.shifted(first_shift, problem.eps)

    def active_factor(
        self, problem: Any, hessian: Sparse, jacobian: Sparse, is_active: Array, first_shift: float
    ) -> OnBounds:
        (rows, slopes), m = self._split(jacobian), problem.given
        lower, upper = self._by_side(is_active[m:])
        slopes = jnp.where(jnp.stack([lower, upper & ~lower]), slopes, 0)
        return OnBounds.of(
            self.system, hessian, rows, slopes, is_active[:m], first_shift, problem.eps
        )

    def blank_barrier_factor(self, problem: Any, x: Array) -> Augmented:
        return Augmented.blank(self.system, x)

    def blank_active_parts(self, problem: Any, x: Array) -> tuple[Sparse, Sparse, OnBounds]:
        hessian, given = self.no_hessian(x), self.system.jacobian
        jacobian = self.with_bounds(problem, Sparse(jnp.zeros(given.size, x.dtype), given))
        inner = Augmented.blank(self.system, x)
        return hessian, jacobian, OnBounds(x, inner, hessian, *self._split(jacobian))

    def no_hessian(self, x: Array) -> Sparse:
        return Sparse(jnp.zeros(self.system.hessian.size, x.dtype), self.system.hessian)

    def _split(self, jacobian: Sparse) -> tuple[Sparse, Array]:
        """The given rows, and the entries of the bounds' rows."""
        given = self.system.jacobian
        values = jacobian.values
        return Sparse(values[: given.size], given), self._by_side(values[given.size :])

    def _by_side(self, values: Array) -> Array:
        n = self._bounded.shape[1]
        return values.reshape(2, n) if values.size else jnp.zeros((2, n), values.dtype)


class ColouredAlgebra(SparseAlgebra):
    """For a problem whose derivatives come from its functions."""

    def __init__(self, hessian: Colouring, jacobian: Colouring) -> None:
        super().__init__(hessian.pattern, jacobian.pattern)
        self.of_hessian, self.of_jacobian = hessian, jacobian

    @cached_property
    def least_squares(self) -> Direct:
        """For minimising the violation alone."""
        return Direct(self.of_jacobian)

    def linearize(self, problem: Any, x: Array) -> tuple[Array, Array, Sparse]:
        cost, gradient = jax.value_and_grad(lambda x: cost_of(problem.call(x)))(x)
        values, push, pull = problem.first_order.both_ways(problem.given_rows, x)
        jacobian = self.with_bounds(problem, self.of_jacobian.evaluate(push, pull, x.dtype))
        return jnp.append(cost, values), gradient, jacobian

    def hessian(self, lagrangian: Any, x: Array) -> Sparse:
        product = lagrangian.hessian_operator(x)
        return jax.tree.map(finite_part, self.of_hessian.evaluate(product, product, x.dtype))

    def pattern_fits(self, problem: Any, x: Array, multipliers: Array) -> Array:
        product = problem.lagrangian(multipliers).hessian_operator(x)
        rows_fit = self.of_jacobian.fits(*jacobian_products(problem, x), x, problem.eps)
        return rows_fit & self.of_hessian.fits(product, product, x, problem.eps)
