"""The factors that a constrained method needs, for dense and for sparse derivatives.

The Jacobian has a row for each of the problem's constraints, bounds included.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxopt_course.constrained.problem import Constrained
from jaxopt_course.core.tolerances import HALF_DIGITS
from jaxopt_course.linalg.entries import only_rows
from jaxopt_course.linalg.factors.augmented import FINE, Augmented
from jaxopt_course.linalg.factors.null_space import KKTFactor, NullSpace, null_space, orthonormalise
from jaxopt_course.linalg.factors.on_bounds import OnBounds
from jaxopt_course.linalg.products import Matrix, combine, diagonal_matrix, dot, times

# A row this soft holds nothing.
SOFTEST = 1e20


def fit_multipliers(problem: Constrained, jacobian: Matrix, slope: Array) -> Array:
    """Those of the equalities that explain the most of a slope."""
    system, count = problem.system, problem.equalities
    if system is None:
        basis, recipe = orthonormalise(jnp.asarray(jacobian)[:count], HALF_DIGITS(problem.eps))
        return combine(dot(basis, slope), recipe)
    is_equality, dtype = problem.is_equality[: problem.given], slope.dtype
    rows, softness = only_rows(system.split(jacobian)[0], is_equality), (~is_equality).astype(dtype)
    factor = Augmented.of(system, system.hessian.zeros(dtype), rows, jnp.ones_like(slope), softness)
    return factor.step(slope, jnp.zeros(count, dtype))[1]


def barrier_factor(
    problem: Constrained, hessian: Matrix, jacobian: Matrix, stiffness: Array, first_shift: Array
) -> KKTFactor:
    """Along the equalities, with each inequality as a spring of this stiffness."""
    system, m = problem.system, problem.given
    if system is None:
        dense = jnp.asarray(jacobian)
        stiff = jnp.asarray(hessian) + times(dense.T * stiffness[None, :], dense)
        stiff += diagonal_matrix(problem.is_frozen.astype(stiff.dtype))
        return null_space(stiff, dense[: problem.equalities], first_shift, problem.eps)
    rows, slopes = system.split(jacobian)
    own = jnp.sum(system.by_side(stiffness[m:]) * slopes**2, axis=0) + problem.is_frozen
    softness = jnp.where(problem.is_equality[:m], 0, jnp.minimum(1 / stiffness[:m], SOFTEST))
    return Augmented.of(system, hessian, rows, own, softness).shifted(first_shift, problem.eps)


def active_factor(
    problem: Constrained, hessian: Matrix, jacobian: Matrix, is_active: Array, first_shift: float
) -> KKTFactor:
    """Along the active rows."""
    system, m, eps = problem.system, problem.given, problem.eps
    if not problem.fixes_on_bounds:
        return null_space(jnp.asarray(hessian), only_rows(jacobian, is_active), first_shift, eps)

    def inner(hessian: Matrix, rows: Matrix, own: Array) -> KKTFactor:
        if system is None:
            stiff = jnp.asarray(hessian) + diagonal_matrix(own)
            return null_space(stiff, jnp.asarray(rows), first_shift, eps)
        factor = Augmented.of(system, hessian, rows, own, (~is_active[:m]).astype(own.dtype))
        return replace(factor.safely().shifted(first_shift, eps), regularisation=FINE)

    rows, slopes = _split(problem, jacobian)
    lower, upper = system.by_side(is_active[m:]) if system else is_active[m:].reshape(2, -1)
    slopes = jnp.where(jnp.stack([lower, upper & ~lower]), slopes, 0)
    return OnBounds.of(hessian, rows, slopes, is_active[:m], inner)


def _split(problem: Constrained, jacobian: Matrix) -> tuple[Matrix, Array]:
    """The given rows, and the entries of the rows for the lower and the upper bounds."""
    if problem.system:
        return problem.system.split(jacobian)
    given, sides = jnp.split(jnp.asarray(jacobian), [problem.given])
    return given, jnp.sum(sides, axis=1).reshape(2, -1)


def blank_barrier_factor(problem: Constrained, x: Array) -> KKTFactor:
    """Of the right shapes, for a loop to start from."""
    system = problem.system
    return NullSpace.blank(x, problem.equalities) if system is None else Augmented.blank(system, x)


def blank_active_parts(problem: Constrained, x: Array) -> tuple[Matrix, Matrix, KKTFactor]:
    """Likewise a Hessian, a Jacobian and a factor along the active rows."""
    system, rows = problem.system, problem.is_equality.size
    if system is None:
        square, wide = (jnp.zeros((m, x.size), x.dtype) for m in (x.size, rows))
        if not problem.fixes_on_bounds:
            return square, wide, NullSpace.blank(x, rows)
        inner = NullSpace.blank(x, problem.given)
        return square, wide, OnBounds(x, inner, square, *_split(problem, wide))
    hessian, jacobian = system.hessian.zeros(x.dtype), system.jacobian.zeros(x.dtype)
    jacobian = system.with_bounds(jacobian) if problem.bounded else jacobian
    factor = OnBounds(x, Augmented.blank(system, x), hessian, *system.split(jacobian))
    return hessian, jacobian, factor
