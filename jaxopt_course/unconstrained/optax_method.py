"""Any optax optimiser as a method, with this library's stopping rules and `Result`."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.core.method import Method, State
from jaxopt_course.core.objective import Objective
from jaxopt_course.core.point import Point


@dataclass(frozen=True)
class OptaxMethod(Method):
    """x₊ = x + update. Every finite trial is accepted, and any other is halved.

    The optimiser sees the user's own pytree, so masks and per-leaf transformations work.
    """

    optimiser: Any

    @property
    def descends(self) -> bool:
        return False

    def init(self, objective: Objective, start: Point) -> State:
        memory = self.optimiser.init(objective.unflatten(start.x))
        trial, memory = self._propose(objective, start, memory)
        return State(start, trial, False, memory)

    def step(self, objective: Objective, state: State, trial: Point) -> State:
        def accept() -> State:
            following, memory = self._propose(objective, trial, state.memory)
            memory = jax.tree.map(_with_type_of, memory, state.memory)
            return State(trial, following, True, memory)

        def shorten() -> State:
            return state._replace(trial=(state.point.x + trial.x) / 2, accepted=False)

        return lax.cond(trial.is_finite, accept, shorten)

    def _propose(self, objective: Objective, point: Point, memory: Any) -> tuple[Array, Any]:
        import optax  # Here, because it is slow to import and most solves do not need it.

        def flatten(tree: Any) -> Array:
            return objective.layout.flatten(jax.tree.leaves(tree))

        gradient = objective.unflatten(point.gradient)
        updates, memory = optax.with_extra_args_support(self.optimiser).update(
            gradient,
            memory,
            objective.unflatten(point.x),
            value=point.value,
            grad=gradient,
            value_fn=lambda tree: objective.value(flatten(tree)),
        )
        return point.x + flatten(updates), memory


def _with_type_of(new: Any, old: Array) -> Array:
    return new if jax.typeof(new).dtype == old.dtype else jnp.asarray(new, old.dtype)
