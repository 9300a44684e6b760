"""The factor of JᵀJ + diag(damping²), for a J that is too large to be dense."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.core.conditions import Factor
from jaxopt_course.linalg.factors.krylov import Krylov
from jaxopt_course.linalg.generic import generic_vector
from jaxopt_course.linalg.products import Operator, Products, combine, dot, positive_or
from jaxopt_course.linalg.sparse.matrix import Sparse
from jaxopt_course.linalg.sparse.normal_equations import NormalEquations

# Products with Jᵀ that estimate the lengths of its columns, which precondition the iteration.
PROBES = 16
# The iteration cuts its residual by this factor, in at most so many products.
FORCING, MOST_PRODUCTS = 1e-4, 5_000


@dataclass(frozen=True)
class SparseNormal(Factor):
    jacobian: Sparse
    lengths: Array
    damping: Array

    def solve(self, b: Array) -> Array:
        equations = self.jacobian.pattern.solver(NormalEquations)
        return equations.solve(self.jacobian, self.lengths, self.damping, b)


def factor_normal(jacobian: Operator, lengths: Array, damping: Array) -> Factor:
    """`lengths` are those of J's columns."""
    if isinstance(jacobian, Sparse):
        return SparseNormal(jacobian, lengths, damping)

    def gram(v: Array) -> Array:
        return combine(dot(jacobian, v), jacobian)

    scale = positive_or(jnp.hypot(lengths, damping), 1)
    return Krylov(Products(gram, gram), scale, (damping / scale) ** 2, FORCING, MOST_PRODUCTS)


def column_lengths(jacobian: Operator, rows: Array, columns: Array) -> Array:
    """Without the entries they are estimated. The two vectors only give its shape."""
    if isinstance(jacobian, Sparse):
        largest = positive_or(jnp.max(jnp.abs(jacobian.values), initial=0), 1)
        return largest * jnp.sqrt(jacobian.reduced((jacobian.values / largest) ** 2, 0))

    def add_probe(k: Array, lengths: Array) -> Array:
        signs = jnp.sign(generic_vector(rows, k))
        return jnp.hypot(lengths, combine(signs, jacobian) / PROBES**0.5)

    return lax.fori_loop(0, PROBES, add_probe, jnp.zeros_like(columns))
