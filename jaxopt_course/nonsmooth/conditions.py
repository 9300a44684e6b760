"""With a penalty or a projection, a solution is a zero of R(x) = x − prox(x − t·∇f).

With P for the Jacobian of the map, that of R is I − P(I − tH). In units of √t both P and H are
symmetric, and the solution of ∂R·d = b is d = b + P·S⁻¹·P(I − H)b, where S = P − P² + PHP. That is
the curvature among the unknowns that are free to move, so conjugate gradients can solve with it.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.core.conditions import Conditions, Factor
from jaxopt_course.core.tolerances import HALF_DIGITS, TIGHT
from jaxopt_course.linalg.conjugate_gradients import Solution, conjugate_gradients
from jaxopt_course.linalg.products import LinearMap, dot, finite_part
from jaxopt_course.nonsmooth.composite import Composite


class Linearized(Factor):
    """R's Jacobian at a point."""

    def __init__(self, problem: Composite, x: Array, steps: Array) -> None:
        gradient, hessian = problem.second_order.linearize(problem.gradient, x)
        image, slope = jax.linearize(lambda u: problem.prox(u, steps), x - steps * gradient)
        self.unit, self.residual, self._eps = jnp.sqrt(steps), x - image, problem.eps
        self._most = 4 * x.size + 20
        self._p = lambda v: slope(self.unit * v) / self.unit
        self._h = lambda v: self.unit * finite_part(hessian(self.unit * v))

    def free_curvature(self, b: Array, rtol: float, most: int) -> Solution:
        def apply(v: Array) -> Array:
            moved = self._p(v)
            return self._p(v - moved + self._h(moved))

        found = conjugate_gradients(apply, self._p(b), rtol, most)
        return found._replace(x=self._p(found.x), direction=self._p(found.direction))

    def iterate(self, b: Array, rtol: float) -> Solution:
        b = b / self.unit
        found = self.free_curvature(b - self._h(b), rtol, self._most)
        return found._replace(x=self.unit * (b + found.x))

    def solve(self, b: Array) -> Array:
        found = self.iterate(b, TIGHT(self._eps))
        return jnp.where(found.converged, found.x, jnp.nan)

    def solve_roughly(self, b: Array) -> Array:
        return self.iterate(b, HALF_DIGITS(self._eps)).x

    def solve_transposed(self, b: Array) -> Array:
        b = b * self.unit
        found = self.free_curvature(b, TIGHT(self._eps), self._most)
        return jnp.where(found.converged, (b + found.x - self._h(found.x)) / self.unit, jnp.nan)


class ProximalFixedPoint(Conditions[Composite]):
    """For a problem that has the `steps` of its solution."""

    is_symmetric = False

    def residual(self, problem: Composite, x: Array) -> Array:
        return problem.residual(x, problem.gradient(x), problem.steps)

    def stationary_value(self, problem: Composite, x: Array) -> Array:
        """The forward-backward envelope (Patrinos and Bemporad)."""
        steps, (value, gradient) = problem.steps, problem.value_and_gradient(x)
        move = -problem.residual(x, gradient, steps)
        return value + dot(gradient + move / (2 * steps), move) + problem.penalty(x + move)

    def linearize(self, problem: Composite, x: Array) -> tuple[LinearMap, Factor]:
        product = problem.second_order.linearize(partial(self.residual, problem), x)[1]
        return product, Linearized(problem.frozen(), lax.stop_gradient(x), problem.steps)
