"""The accelerated proximal gradient method, with restarts.

A plain step is x₊ = prox(u), where u = x − t·∇f. FISTA adds momentum to x first, and takes the
gradient there. Here the momentum is added to u, which is the same for a quadratic f. So f is
evaluated only at outputs of the map, which are feasible and have their exact zeros.

The momentum starts again whenever the cost would rise (O'Donoghue and Candès). t follows the
curvature along the steps, which among the unknowns that still move is far less than overall.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_course.core.method import SelfStarting, Start, State
from jaxopt_course.core.point import Point, largest_magnitude
from jaxopt_course.core.trees import select
from jaxopt_course.linalg.products import dot, positive_or
from jaxopt_course.nonsmooth.composite import Composite

# t grows by this factor at each step, until the curvature holds it back.
GROWTH = 1.1


class Memory(NamedTuple):
    units: Array  # The step of each unknown is t times this.
    size: Array  # t.
    last: Point
    age: Array  # Steps since the momentum started.
    residual: Array  # Of a plain step.
    rounding: Array  # Of the cost, as `Composite.rise` measures it.


class PlainStep(NamedTuple):
    """What the criterion is told of the step that has no momentum."""

    units: Array  # About the inverse curvature in each unknown.
    residual: Array  # x − x₊.
    rounding: Array  # As in `Memory`.


@dataclass(frozen=True)
class ProximalGradient(SelfStarting[Composite, Memory]):
    """x₊ = prox(u + β·(u − u₋)), with β = k/(k + 3)."""

    takes_bounds: ClassVar[bool] = True
    default_max_steps: ClassVar[int] = 100_000

    def first_state(self, problem: Composite, start: Start) -> State[Memory]:
        """A vanishing step projects, and leaves alone any x at which g is finite."""
        x = problem.prox(start.point.x, jnp.finfo(problem.dtype).tiny)
        blank, one = start.point._replace(x=x), jnp.ones_like(start.point.value)
        memory = Memory(problem.natural_steps(x), one, blank, 0 * one, x, 0 * one)
        return State(blank, x, False, memory)

    def readings_of(self, problem: Composite, state: State[Memory]) -> PlainStep:
        return PlainStep(state.memory.units, state.memory.residual, state.memory.rounding)

    def step(self, problem: Composite, state: State[Memory], trial: Point) -> State[Memory]:
        old, (units, size, last, age, _, rounding) = state.point, state.memory
        rise, rounding = problem.rise(old, trial, units, rounding)
        accepted = old.is_blank | (trial.is_finite & (rise <= old.noise))
        s = trial.x - old.x
        y = jnp.where(s == 0, 0, trial.gradient - old.gradient)
        safe = positive_or(jnp.abs(dot(s, y)) / dot(y, units * y), jnp.inf)
        # A step that fails without momentum was too long.
        factor = jnp.where(accepted, GROWTH, jnp.where(age == 0, 0.5, 1))
        size = jnp.where(old.is_blank, size, jnp.minimum(factor * size, safe))
        age = jnp.where(accepted & ~old.is_blank, age + 1, 0)
        point, last = select(accepted, (trial, old), (old, last))

        steps = size * units
        u, earlier = (p.x - steps * p.gradient for p in (point, last))
        residual = problem.residual(point.x, point.gradient, steps)
        optimality = jnp.where(point.is_finite, largest_magnitude(residual / steps), jnp.inf)
        following = problem.prox(u + age / (age + 3) * (u - earlier), steps)
        memory = Memory(units, size, last, age, residual, rounding)
        return State(point._replace(optimality=optimality), following, accepted, memory)
