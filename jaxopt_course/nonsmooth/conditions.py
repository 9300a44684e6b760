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
from jaxopt_course.core.tolerances import HALF_DIGITS, NEGLIGIBLE, TIGHT
from jaxopt_course.linalg.conjugate_gradients import Solution, conjugate_gradients
from jaxopt_course.linalg.generic import generic_vector
from jaxopt_course.linalg.products import LinearMap, dot, finite_part
from jaxopt_course.linalg.scaling import estimate_scale
from jaxopt_course.nonsmooth.composite import Composite


def _pushed(problem: Composite, x: Array, force: Array) -> Array:
    """x − force, where a force below the rounding of x still decides its side of a boundary."""
    return x - jnp.sign(force) * jnp.maximum(jnp.abs(force), NEGLIGIBLE * problem.eps * jnp.abs(x))


def resolved_residual(problem: Composite, x: Array, gradient: Array, steps: Array) -> Array:
    """R, with the digits that the subtraction from x loses.

    Where all the unknowns share one t, the step of a weakly curved one is below its rounding. But
    P·(t∇f + t∇g − R) is zero in exact arithmetic, so it measures what has been lost.
    """
    residual = problem.residual(x, gradient, steps)
    if problem.is_separable:
        return residual
    problem, (x, force, plain) = (
        problem.frozen(),
        lax.stop_gradient((x, steps * gradient, residual)),
    )
    image, slope = jax.linearize(lambda u: problem.prox(u, steps), _pushed(problem, x, force))
    lost = slope(force + steps * finite_part(jax.grad(problem.penalty)(image)) - plain)
    is_rounding = jnp.abs(lost) <= NEGLIGIBLE * problem.eps * (jnp.abs(x) + jnp.abs(force))
    return residual + jnp.where(is_rounding, lost, 0)


class Linearized(Factor):
    """R's Jacobian at a point."""

    def __init__(self, problem: Composite, x: Array, steps: Array) -> None:
        gradient, hessian = problem.second_order.linearize(problem.gradient, x)
        # P needs no units: either it is diagonal, or all the unknowns share one t.
        u = _pushed(problem, x, steps * gradient)
        self._p, self.hessian = jax.linearize(lambda u: problem.prox(u, steps), u)[1], hessian
        self.unit, self.residual = jnp.sqrt(steps), resolved_residual(problem, x, gradient, steps)
        self._eps, self._most, self._is_scaled = problem.eps, 4 * x.size + 20, problem.is_separable
        self._h = lambda v: self.unit * finite_part(hessian(self.unit * v))
        self._scale = jnp.ones_like(x)
        if not self._is_scaled:
            self._scale = estimate_scale(lambda v: self._removed(v, self._p(v)) + self._h(v), x)

    @property
    def scale(self) -> Array:
        """About the root of the curvature in each unknown."""
        return self._scale / self.unit

    @property
    def is_held(self) -> Array:
        """Which unknowns the map keeps in place, so that the gradient's rounding misses them."""
        return self._p(generic_vector(self.unit)) == 0

    def _removed(self, v: Array, moved: Array) -> Array:
        """v − Pv, without its rounding, which would swamp a weak curvature."""
        return jnp.where(jnp.abs(v - moved) <= NEGLIGIBLE * self._eps * jnp.abs(v), 0, v - moved)

    def free_curvature(self, b: Array, rtol: float, most: int) -> Solution:
        def apply(v: Array) -> Array:
            moved = self._p(v)
            return self._p(self._removed(v, moved) + self._h(moved))

        def precondition(r: Array) -> Array:
            return r if self._is_scaled else self._p(self._p(r) / self._scale**2)

        found = conjugate_gradients(apply, self._p(b), rtol, most, precondition=precondition)
        return found._replace(x=self._p(found.x), direction=self._p(found.direction))

    def iterate(self, b: Array, rtol: float) -> Solution:
        b = b / self.unit
        found = self.free_curvature(b - self._h(b), rtol, self._most)
        return found._replace(x=self.unit * (b + found.x))

    def solve(self, b: Array) -> Array:
        """A shared t leaves the weakly curved unknowns a small part of b, so it is refined once."""

        def refine(_: Array, d: Array) -> Array:
            v = d / self.unit
            product = self.unit * (self._removed(v, self._p(v)) + self._p(self._h(v)))
            found = self.iterate(b - product, TIGHT(self._eps))
            return jnp.where(found.converged, d + found.x, jnp.where(jnp.any(d != 0), d, jnp.nan))

        return lax.fori_loop(0, 1 if self._is_scaled else 2, refine, jnp.zeros_like(b))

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
        return resolved_residual(problem, x, problem.gradient(x), problem.steps)

    def stationary_value(self, problem: Composite, x: Array) -> Array:
        """The forward-backward envelope (Patrinos and Bemporad)."""
        steps, (value, gradient) = problem.steps, problem.value_and_gradient(x)
        move = -problem.residual(x, gradient, steps)
        return value + dot(gradient + move / (2 * steps), move) + problem.penalty(x + move)

    def linearize(self, problem: Composite, x: Array) -> tuple[LinearMap, Factor]:
        product = problem.second_order.linearize(partial(self.residual, problem), x)[1]
        return product, Linearized(problem.frozen(), lax.stop_gradient(x), problem.steps)
