"""Newton's step on the barrier problem: minimise f − μ·Σ log s subject to h = 0 and g = s.

With multipliers y for the equalities h and z for the inequalities g, its conditions are

    ∇f − Aᵀy − Gᵀz = 0,    h = 0,    g − s = 0,    s·z = μ,

where A and G are the Jacobians. Linearising these, and eliminating the steps in s and z, leaves
a problem with equalities alone, whose Hessian is ∇²L + Gᵀ(z/s)G. Everything here is scaled.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_course.constrained.filter import Merit
from jaxopt_course.constrained.kkt import barrier_factor, fit_multipliers
from jaxopt_course.constrained.problem import Constrained
from jaxopt_course.constrained.scaling import Scaling
from jaxopt_course.core.point import Point, largest_magnitude
from jaxopt_course.core.tolerances import ABOVE_ROUNDING, HALF_DIGITS
from jaxopt_course.linalg.factors.null_space import KKTFactor
from jaxopt_course.linalg.products import combine, dot

# −log s would reward a growing slack for ever. Adding log(FAR + s) levels it off from here.
FAR = 1e5
# Errors in the conditions on multipliers are relative once the multipliers average this much.
LARGE_MULTIPLIER = 100
# A first estimate beyond this comes from nearly dependent rows, and is not used.
LARGEST_GUESS = 1e3
# Equalities can keep an inequality at zero, as where a state starts on its bound. There is then no
# interior, so g may fall below zero by this multiple of μ.
LEEWAY = 1e-6


class Step(NamedTuple):
    x: Array
    slacks: Array
    multipliers: Array
    slope: Array  # Of the barrier cost.


class Barrier(NamedTuple):
    """The iterate. Every row has a slack, which is one unless it is an inequality."""

    problem: Constrained
    scaling: Scaling
    point: Point
    slacks: Array
    multipliers: Array
    mu: Array

    def only_inequalities(self, values: Array) -> Array:
        return jnp.where(self.problem.is_inequality, values, 0)

    @property
    def values(self) -> Array:
        """h, and g with its leeway."""
        leeway = jnp.maximum(LEEWAY * self.mu, ABOVE_ROUNDING * self.problem.eps)
        return self.scaling.rows * self.point.output + self.only_inequalities(leeway)

    @property
    def gaps(self) -> Array:
        """h, and g − s."""
        values = self.values
        return jnp.where(
            self.problem.is_equality, values, self.only_inequalities(values - self.slacks)
        )

    @property
    def merit(self) -> Merit:
        barrier = jnp.sum(self.only_inequalities(jnp.log1p(FAR / self.slacks)))
        return Merit(
            jnp.sum(jnp.abs(self.gaps)), self.scaling.cost * self.point.value + self.mu * barrier
        )

    def error(self, mu: Array | float) -> Array:
        """The largest error in the conditions, for any μ."""
        jacobian = self.scaling.constraints(self.point).jacobian
        forces = self.multipliers - self.only_inequalities(mu / (FAR + self.slacks))
        slope = self.scaling.gradient(self.point) - combine(forces, jacobian)
        slackness = self.only_inequalities(self.slacks * self.multipliers - mu)
        mean = jnp.sum(jnp.abs(self.multipliers)) / max(self.multipliers.size, 1)
        dual_error = jnp.maximum(largest_magnitude(slope), largest_magnitude(slackness))
        return jnp.maximum(
            dual_error / jnp.maximum(mean / LARGE_MULTIPLIER, 1), largest_magnitude(self.gaps)
        )

    def with_fitted_multipliers(self) -> "Barrier":
        """Those of the equalities, from zero, by least squares. Without them the Hessian would
        lack the constraints' curvature, and a start beside the solution would be thrown away."""
        count, jacobian = self.problem.equalities, self.scaling.constraints(self.point).jacobian
        slope = self.scaling.gradient(self.point) - combine(self.multipliers, jacobian)
        fitted = fit_multipliers(self.problem, jacobian, slope)
        fitted = jnp.where(largest_magnitude(fitted) <= LARGEST_GUESS, fitted, 0)
        return self._replace(multipliers=jnp.concatenate([fitted, self.multipliers[count:]]))

    def factor(self, first_shift: Array) -> KKTFactor:
        problem, jacobian = self.problem, self.scaling.constraints(self.point).jacobian
        stiffness = self.only_inequalities(self.multipliers / self.slacks)
        hessian = self.scaling.hessian(problem.curvature(self.point))
        return barrier_factor(problem, hessian, jacobian, stiffness, first_shift)

    def step(self, factor: KKTFactor, gaps: Array) -> Step:
        """The step that closes these gaps."""
        count, jacobian = self.problem.equalities, self.scaling.constraints(self.point).jacobian
        gradient, stiffness = self.scaling.gradient(self.point), self.multipliers / self.slacks
        push = self.only_inequalities(self.mu * (1 / self.slacks - 1 / (FAR + self.slacks)))
        force = push - self.only_inequalities(stiffness * gaps)
        dx, y = factor.step(gradient - combine(force, jacobian), gaps[:count])
        ds = self.only_inequalities(dot(jacobian, dx) + gaps)
        z = self.only_inequalities(self.mu / self.slacks - stiffness * ds)
        target = jnp.concatenate([y, z[count:]])
        return Step(dx, ds, target - self.multipliers, dot(gradient, dx) - dot(push, ds))

    def longest(self, values: Array, change: Array) -> Array:
        """The largest share of a step, up to all of it, that keeps these values well above zero."""
        keep = jnp.clip(1 - self.mu, 0.99, 1 - HALF_DIGITS(self.problem.eps))
        return keep / jnp.maximum(
            jnp.max(self.only_inequalities(-change / values), initial=0), keep
        )
