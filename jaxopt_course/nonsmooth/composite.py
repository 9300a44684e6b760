"""A smooth cost f plus a term g that has a proximal map. A projection is one, for g = 0 on a set.

x is a solution if it is a fixed point: x = prox(x − t·∇f, t), for any steps t > 0.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxopt_course.core.point import ABSENT, Point
from jaxopt_course.core.problem import STATIC, Problem, cost_of
from jaxopt_course.core.tolerances import ROUNDINGS
from jaxopt_course.linalg.generic import generic_vector
from jaxopt_course.linalg.products import dot, finite_part, norm, positive_or
from jaxopt_course.linalg.scaling import estimate_scale
from jaxopt_course.tracing.output import Output
from jaxopt_course.tracing.traced import Function


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class Composite(Problem):
    """`value` and its derivatives are those of f."""

    term: Function  # Of v and t together. Its vector is prox(v, t), and its cost is g(v).
    is_separable: bool = field(metadata=STATIC)
    steps: Array = ABSENT  # The t with which a solution is differentiated.

    def at_solution(self, x: Array) -> Self:
        """The proximal map includes the bounds, so none has to be held."""
        return replace(self, steps=self.natural_steps(x))

    @property
    def calls_host(self) -> bool:
        return super().calls_host or Problem(self.term).calls_host

    def _call_term(self, x: Array, steps: ArrayLike) -> Output:
        return self.term(jnp.concatenate([x, jnp.broadcast_to(steps, x.shape)]))

    def prox(self, x: Array, steps: ArrayLike) -> Array:
        return self.project(self._call_term(x, steps).vector)

    def penalty(self, x: Array) -> Array:
        return cost_of(self._call_term(x, jnp.ones_like(x)))

    def evaluate(self, x: Array) -> Point:
        """The value includes g, which is also the output. The gradient is f's, and the method sets
        the optimality."""
        (value, gradient), penalty = self.value_and_gradient(x), self.penalty(x)
        noise = self.noise(jnp.abs(value) + jnp.abs(penalty))
        return Point(x, value + penalty, gradient, norm(gradient), noise, output=penalty)

    def rise(self, old: Point, new: Point, steps: Array, rounding: Array) -> tuple[Array, Array]:
        """The change in the cost, and the estimate of its values' `rounding`, updated.

        Terms that cancel, as in xᵀGx/2 − bᵀx, leave an error far above eps times the cost. Where f
        is convex, its change lies between those that its two gradients predict. So a difference of
        values that is outside that range by no more than the error is moved into it. The error
        shows on a move that is too short for its slope and curvature to explain the excess. The
        estimate is the largest such excess, but no more than terms of x's size make possible.
        """
        difference, move = new.value - old.value, new.x - old.x
        least, most = (dot(p.gradient, move) + (new.output - old.output) for p in (old, new))
        bounded = jnp.maximum(jnp.minimum(difference, most), least)
        excess, bend = jnp.abs(difference - bounded), dot(move, move / steps)
        possible = ROUNDINGS * self.eps * dot(new.x, new.x / steps)
        is_shown = (jnp.abs(least) + jnp.abs(most) + bend < excess) & (excess <= possible)
        rounding = jnp.fmin(jnp.maximum(rounding, jnp.where(is_shown, excess, 0)), possible)
        # A long move can end where the terms, and so their error, are far larger.
        is_error = excess <= ROUNDINGS * (rounding + self.eps * bend)
        return jnp.where(is_error, bounded, difference), rounding

    def residual(self, x: Array, gradient: Array, steps: Array) -> Array:
        return x - self.prox(x - steps * gradient, steps)

    def natural_steps(self, x: Array) -> Array:
        """About the inverse curvature of f: in each unknown if g allows that, or else overall."""
        x = lax.stop_gradient(x)
        product = self.frozen().hessian_operator(x)
        if self.is_separable:
            return estimate_scale(lambda v: finite_part(product(v)), x) ** -2
        probe = generic_vector(x)
        return jnp.full_like(x, positive_or(norm(probe) / norm(product(probe)), 1))
