"""Choosing the linear algebra for a constrained problem, from its size and its `sparsity`."""

from typing import Any

from jax import Array

from jaxopt_course.api.patterns import Derivative, can_detect
from jaxopt_course.api.sparsity import (
    colouring_for,
    has_extra,
    remembered,
    require_extra,
)
from jaxopt_course.constrained.algebra import Algebra, DenseAlgebra
from jaxopt_course.constrained.problem import Constrained
from jaxopt_course.constrained.sparse_algebra import ColouredAlgebra, jacobian_products
from jaxopt_course.core.limits import LARGEST_SPARSE
from jaxopt_course.core.settings import require_choice
from jaxopt_course.linalg.generic import generic_vector
from jaxopt_course.linalg.sparse.colouring import Colouring, Operator
from jaxopt_course.linalg.sparse.matrix import Pattern

# The most unknowns, and entries in the Jacobian, for the dense algebra.
LARGEST_DENSE, LARGEST_JACOBIAN = 3_000, 3 * 10**7
# From this many unknowns, a problem is tried as a sparse one unasked.
SMALLEST_SPARSE = 300
# It stays dense if it can, and more than this share of its derivatives' entries are there.
FULLEST = 0.1


def choose_algebra(problem: Constrained, start: list[Any], sparsity: Any) -> Algebra:
    n, m = problem.size, problem.given
    size = f"A problem of {n:,} unknowns and {m:,} constraints"
    fits = n <= LARGEST_DENSE and max(n, m) * min(n, m) <= LARGEST_JACOBIAN
    name = sparsity if sparsity is None else "given"
    if isinstance(sparsity, str):
        name, sparsity = require_choice("sparsity", sparsity, ("auto", "dense")), None
    may_stay_dense = name is None and fits
    if may_stay_dense and not (n >= SMALLEST_SPARSE and has_extra() and can_detect(problem)):
        return DenseAlgebra()
    if n + m > LARGEST_SPARSE:
        raise ValueError(
            f"{size} is too large: the limit is {LARGEST_SPARSE:,} together. With bounds alone, "
            "use method='l-bfgs-b'."
        )
    if name != "dense" and problem.first_order.reverse:
        require_extra(size if name is None else "`sparsity`")
        found = _colourings(problem, start, sparsity)
        if found and not (
            may_stay_dense and sum(c.pattern.size for c in found) > FULLEST * n * (n + m)
        ):
            return remembered((ColouredAlgebra, *found), lambda: ColouredAlgebra(*found))
    if not fits:
        raise ValueError(
            f"{size} is too large for dense derivatives: the limits are {LARGEST_DENSE:,} unknowns "
            f"and {LARGEST_JACOBIAN:,} entries in the Jacobian. Sparse ones need reverse mode, and "
            "terms that each involve few unknowns. Give a sum inside a nonlinear function an "
            "unknown and a constraint of its own. With bounds alone, use method='l-bfgs-b'."
        )
    return DenseAlgebra()


def _colourings(
    problem: Constrained, start: list[Any], given: Any
) -> tuple[Colouring, Colouring] | None:
    """Of the Hessian and the Jacobian. One given pattern is the Jacobian's, if there is one."""
    if not (isinstance(given, tuple) and len(given) == 2):
        given = (given, None) if problem.given else (None, given)
    n = problem.size
    rows = remembered((Pattern, n), lambda: Colouring.of(Pattern([], [], (0, n))))
    if problem.given:
        of_rows = Derivative(jacobian_products, problem.given, "constraint")
        rows = colouring_for(problem, of_rows, start, given[0])
    of_slope = Derivative(_hessian_products, n, "unknown")
    hessian = rows and colouring_for(problem, of_slope, start, given[1])
    return (hessian, rows) if hessian and rows else None


def _hessian_products(problem: Constrained, x: Array) -> tuple[Operator, Operator]:
    product = problem.lagrangian(generic_vector(problem.constraints(x))).hessian_operator(x)
    return product, product
