"""The frame for linear solvers: go along a direction to the exact minimum on that line.

With r = b − Ax, that is x₊ = x + α·d for α = dᵀr / dᵀAd, and r₊ = r − α·Ad. So a step costs one
product. The loop's trial point is the direction d, and its evaluation is that product.
"""

from abc import abstractmethod
from typing import ClassVar, Generic, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.core.method import M, Method, State
from jaxopt_course.core.point import ABSENT, Point
from jaxopt_course.core.tolerances import HOPELESS
from jaxopt_course.linalg.products import dot, positive_or
from jaxopt_course.linear.system import LinearSystem


class Residual(NamedTuple):
    """r in multiples of `unit`, which keeps its squares in range however small or large b is."""

    vector: Array
    square: Array  # Its squared length.
    unit: Array


class Direction(NamedTuple, Generic[M]):
    vector: Array
    overlap: Array  # dᵀr.
    memory: M = ABSENT


class Progress(NamedTuple, Generic[M]):
    residual: Residual
    overlap: Array
    memory: M
    is_blocked: Array  # Whether the last direction had no positive curvature.
    is_spent: Array  # Whether the method has no direction left.


class Obstacles(NamedTuple):
    """What the criterion is told of why the method cannot go on."""

    lacks_curvature: Array
    is_spent: Array


class LinearMethod(Method[LinearSystem, Progress[M]]):
    entry_point: ClassVar[str] = "solve_linear"

    def default_steps(self, unknowns: int) -> int:
        """n steps suffice in exact arithmetic. Rounding can take many times more."""
        return 1_000 + 50 * min(unknowns, 2_000)

    def work_per_trip(self, problem: LinearSystem) -> int:
        inverse = problem.approximate_inverse
        return problem.program.work + (inverse.traced.program.work if inverse else 0)

    @abstractmethod
    def first_direction(self, system: LinearSystem, residual: Residual) -> Direction[M]: ...

    @abstractmethod
    def next_direction(
        self, system: LinearSystem, residual: Residual, last: Direction[M], product: Array
    ) -> Direction[M]:
        """The direction after a step along `last`, whose product with A is given."""

    def judge(self, last: Direction[M], curvature: Array) -> tuple[Array, Array]:
        """Whether to step along the direction, and whether it shows that A is not definite."""
        is_sound = (curvature > 0) & (last.overlap > 0)
        return is_sound, ~is_sound

    def is_spent(self, direction: Direction[M]) -> Array:
        return jnp.bool(False)

    def readings_of(self, problem: LinearSystem, state: State[Progress[M]]) -> Obstacles:
        progress = state.memory
        # Only without positive curvature can the residual grow so much.
        has_exploded = ~(progress.residual.square < HOPELESS(problem.eps))
        return Obstacles(progress.is_blocked | has_exploded, progress.is_spent)

    def init(self, problem: LinearSystem, start: Point) -> State[Progress[M]]:
        unit = positive_or(start.optimality, 1)
        vector = (problem.b - start.output) / unit
        residual, no = Residual(vector, dot(vector, vector), unit), jnp.bool(False)
        direction, overlap, memory = self.first_direction(problem, residual)
        progress = Progress(residual, overlap, memory, no, no)
        return State(start.bare, direction, False, progress)

    def step(
        self, problem: LinearSystem, state: State[Progress[M]], trial: Point
    ) -> State[Progress[M]]:
        point, (residual, overlap, memory, *_) = state.point, state.memory
        last, product, unit = Direction(trial.x, overlap, memory), trial.output, residual.unit
        product = lax.optimization_barrier(product)
        curvature = dot(last.vector, product)
        goes, is_blocked = self.judge(last, curvature)
        size = jnp.where(goes, overlap / curvature, 0)

        vector = residual.vector - size * product
        residual = Residual(vector, dot(vector, vector), unit)
        point = point._replace(
            x=point.x + (size * unit) * last.vector,
            value=point.value - (size * unit) * (overlap * unit) / 2,
            optimality=unit * jnp.sqrt(residual.square),
        )
        # With x finished first, XLA can overwrite the direction and need not copy it.
        point, last = lax.optimization_barrier((point, last))
        direction = self.next_direction(problem, residual, last, product)
        progress = Progress(residual, *direction[1:], is_blocked, self.is_spent(direction))
        return State(point, direction.vector, ~is_blocked, progress)


def downhill(system: LinearSystem, residual: Residual) -> Direction[None]:
    """The residual, through the preconditioner if there is one."""
    if not system.is_preconditioned:
        return Direction(residual.vector, residual.square)
    direction = system.precondition(residual.vector)
    return Direction(direction, dot(direction, residual.vector))
