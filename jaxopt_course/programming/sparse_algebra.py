"""The linear algebra of a program whose matrices are sparse, and so are their own derivatives."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_course.constrained.sparse_algebra import SparseAlgebra
from jaxopt_course.linalg.entries import scaled
from jaxopt_course.linalg.products import dot
from jaxopt_course.linalg.sparse.matrix import Pattern, Sparse


class GivenAlgebra(SparseAlgebra):
    """Its patterns are those of P, which is symmetric, and of A_eq above A_ub."""

    def __init__(self, P: Pattern | None, A_eq: Pattern, A_ub: Pattern) -> None:
        n = A_eq.shape[1]
        super().__init__(P or Pattern([], [], (n, n)), A_eq.above(A_ub))
        self.patterns = P, A_eq, A_ub

    def stacked(self, A_eq: Sparse, A_ub: Sparse) -> Sparse:
        return Sparse(jnp.append(A_eq.values, A_ub.values), self.system.jacobian)

    def linearize(self, problem: Any, x: Array) -> tuple[Array, Array, Sparse]:
        given = problem.coefficients
        room = scaled(given.A_ub, -(given.b_ub < np.inf).astype(x.dtype), None)
        gradient = given.q + dot(self.hessian(problem, x), x)
        return (
            problem.output(x),
            gradient,
            self.with_bounds(problem, self.stacked(given.A_eq, room)),
        )

    def hessian(self, lagrangian: Any, x: Array) -> Sparse:
        P = lagrangian.coefficients.P
        return self.no_hessian(x) if P is None else P
