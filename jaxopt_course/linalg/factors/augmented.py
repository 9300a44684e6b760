"""Minimising ½pᵀHp + gᵀp subject to linear constraints, by a sparse factor of the KKT matrix.

    [ H + D   Aᵀ ] [  p ]     [ g ]
    [   A    −W  ] [ −y ] = − [ c ]

D and W are diagonal. A row with W = 0 is an equality, and one with W > 0 is a spring of stiffness
1/W. Keeping those in the matrix stops a wide row from filling it. The model has a minimum if the
matrix has one negative pivot for each row, and H's diagonal is shifted until it has.
"""

from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_course.core.tolerances import HOPELESS
from jaxopt_course.linalg.entries import largest_along, scaled
from jaxopt_course.linalg.factors.null_space import GROWTH, KKTFactor
from jaxopt_course.linalg.products import Matrix, positive_or
from jaxopt_course.linalg.sparse.ldl import Symmetric
from jaxopt_course.linalg.sparse.matrix import Pattern, Sparse

# So much on the diagonal of each block allows any order of pivots, and dependent rows. The less it
# is, the quicker is refinement, but the pivots' rounding is 1e-16 over the second. So the first
# pair suits the slight curvatures of a fine grid, and only with the second are the signs sure.
FINE, SAFE = (1e-11, 1e-11), (1e-8, 3e-8)
REFINEMENTS = 8


class System:
    """The places of a KKT matrix, and its factor on the host.

    The rows for any bounds have one entry each, and stay out of the matrix.
    """

    def __init__(self, hessian: Pattern, jacobian: Pattern) -> None:
        (m, n), self.hessian, self.jacobian = jacobian.shape, hessian, jacobian
        upper = np.flatnonzero(hessian.rows <= hessian.columns)
        kept = np.r_[upper, hessian.size + np.arange(jacobian.size)]
        rows = np.r_[hessian.rows[upper], jacobian.columns]
        columns = np.r_[hessian.columns[upper], n + jacobian.rows]
        self.matrix = Symmetric(rows, columns, n + m, lambda entries: entries[kept])
        identity = Pattern(np.arange(n), np.arange(n), (n, n))
        self._with_bounds = jacobian.above(identity).above(identity)

    def with_bounds(self, given: Sparse) -> Sparse:
        """The Jacobian with the rows of x − lower and upper − x below it."""
        ones = jnp.ones(given.shape[1], given.values.dtype)
        return Sparse(jnp.concatenate([given.values, ones, -ones]), self._with_bounds)

    def split(self, jacobian: Matrix) -> tuple[Sparse, Array]:
        """The given rows, and the entries of the bounds' rows."""
        assert isinstance(jacobian, Sparse)
        values, size = jacobian.values, self.jacobian.size
        return Sparse(values[:size], self.jacobian), self.by_side(values[size:])

    def by_side(self, values: Array) -> Array:
        """A row for the lower bounds and one for the upper, of zeros if there are no bounds."""
        n = self.jacobian.shape[1]
        return values.reshape(2, n) if values.size else jnp.zeros((2, n), values.dtype)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Augmented(KKTFactor):
    system: System = field(metadata={"static": True})
    entries: Array  # H's, and then A's.
    diagonal: Array  # D with the shift, and then −W.
    reach: Array  # The unit of each row's regularisation.
    shift: Array
    regularisation: tuple[float, float] = field(default=FINE, metadata={"static": True})

    @classmethod
    def blank(cls, system: System, x: Array) -> "Augmented":
        (m, n), count = system.jacobian.shape, system.hessian.size + system.jacobian.size
        entries, diagonal, reach, shift = (
            jnp.zeros(size, x.dtype) for size in (count, n + m, m, ())
        )
        return cls(x, system, entries, diagonal, reach, shift)

    @classmethod
    def of(
        cls, system: System, hessian: Matrix, rows: Matrix, own: Array, softness: Array
    ) -> "Augmented":
        """With no shift, and D as each unknown's `own` stiffness."""
        assert isinstance(hessian, Sparse) and isinstance(rows, Sparse)
        entries, diagonal = jnp.append(hessian.values, rows.values), jnp.append(own, -softness)
        # A row whose unknowns are all stiff has a tiny pivot, which must not be swamped.
        reach = largest_along(scaled(rows, None, lax.rsqrt(jnp.maximum(own, 1))), 1) ** 2
        reach = jnp.minimum(positive_or(reach, 1), 1)
        return cls(jnp.ones_like(own), system, entries, diagonal, reach, jnp.zeros((), own.dtype))

    @property
    def _is_unknown(self) -> Array:
        return jnp.arange(len(self.diagonal)) < len(self.unit)

    @property
    def _matrix(self) -> tuple[Array, Array, Array]:
        of_unknowns, of_rows = self.regularisation
        slight = jnp.append(jnp.full_like(self.unit, of_unknowns), -of_rows * self.reach)
        return self.entries, self.diagonal, slight

    @property
    def has_minimum(self) -> Array:
        return self.system.matrix.negative_pivots(*self._matrix) == self.system.jacobian.shape[0]

    def is_definite(self, eps: float) -> Array:
        """A shift may only have answered the rounding of the pivots."""
        return self.safely().has_minimum

    def is_singular(self, eps: float) -> Array:
        return ~self.is_definite(eps)

    def safely(self) -> "Augmented":
        """With no shift, and with the safe regularisation."""
        diagonal = self.diagonal - self.shift * self._is_unknown
        return replace(self, diagonal=diagonal, shift=0 * self.shift, regularisation=SAFE)

    def shifted(self, first_shift: Array | float, eps: float) -> "Augmented":
        """With no shift if that works, and otherwise with `first_shift` or more."""

        def by(shift: Array) -> Augmented:
            return replace(self, diagonal=self.diagonal + shift * self._is_unknown, shift=shift)

        def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            fails = ~by(carry[1]).has_minimum & (carry[1] < HOPELESS(eps)) & is_finite
            return fails, jnp.where(fails, jnp.maximum(GROWTH * carry[1], first_shift), carry[1])

        is_finite = jnp.isfinite(jnp.sum(self.entries) + jnp.sum(self.diagonal))
        return by(lax.while_loop(lambda carry: carry[0], attempt, (jnp.bool(True), self.shift))[1])

    def step(self, g: Array, c: Array) -> tuple[Array, Array]:
        """The step p and the multipliers y of the first rows, whose values are c."""
        p, y = self._solve(self.unit * g, c)
        return self.unit * p, y

    def solve_plainly(self, u: Array, v: Array) -> tuple[Array, Array]:
        """The two parts of the inverse matrix times [u; v]."""
        both = self.system.matrix.solve(*self._matrix, b=jnp.append(u, v), refinements=REFINEMENTS)
        return both[: len(u)], both[len(u) :]

    def _solve(self, g: Array, c: Array) -> tuple[Array, Array]:
        padded = jnp.pad(c, (0, self.system.jacobian.shape[0] - len(c)))
        p, minus_y = self.solve_plainly(-g, -padded)
        return p, -minus_y[: len(c)]

    def _within(self, v: Array) -> Array:
        return self._solve(-v, v[:0])[0]
