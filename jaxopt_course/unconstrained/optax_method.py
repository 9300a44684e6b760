"""Any optax optimiser as a method, with this library's stopping rules and `Result`."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.core.method import Method, State
from jaxopt_course.core.point import Point
from jaxopt_course.core.problem import Problem
from jaxopt_course.tracing.flatten import PyTree

# Words in an error that show what an optimiser needs, and the reason that it cannot have that.
NEEDS = {
    "fast": "`lookahead` wants a pair of fast and slow parameters, and a solve has one point",
    "obj_fn": "`sophia` wants the cost as `obj_fn`, to sample its Hessian at random",
    "sam.": "`sam` steps uphill on purpose, so it does not converge to a minimum of the cost",
}


class Memory(NamedTuple):
    state: PyTree  # The optimiser's own.
    is_resting: Array  # Whether its last update was exactly zero.


@dataclass(frozen=True)
class OptaxMethod(Method[Problem, Memory]):
    """x₊ = x + update. Every finite trial is accepted, and any other is halved.

    The optimiser sees the user's own pytree, so masks and per-leaf transformations work.
    """

    optimiser: Any

    @property
    def descends(self) -> bool:
        return False

    def is_resting(self, state: State[Memory]) -> Array:
        return state.memory.is_resting

    def init(self, problem: Problem, start: Point) -> State[Memory]:
        memory = self.optimiser.init(problem.unflatten(start.x))
        trial, memory = self._propose(problem, start, memory)
        return State(start, trial, False, memory)

    def step(self, problem: Problem, state: State[Memory], trial: Point) -> State[Memory]:
        def accept() -> State[Memory]:
            following, memory = self._propose(problem, trial, state.memory.state)
            memory = jax.tree.map(_with_type_of, memory, state.memory)
            return State(trial, following, True, memory)

        def shorten() -> State[Memory]:
            return state._replace(trial=(state.point.x + trial.x) / 2, accepted=False)

        return lax.cond(trial.is_finite, accept, shorten)

    def _propose(self, problem: Problem, point: Point, memory: PyTree) -> tuple[Array, Memory]:
        import optax  # Here, because it is slow to import and most solves do not need it.

        def flatten(tree: PyTree) -> Array:
            return problem.flatten(jax.tree.leaves(tree))

        gradient = problem.unflatten(point.gradient)
        try:
            updates, memory = optax.with_extra_args_support(self.optimiser).update(
                gradient,
                memory,
                problem.unflatten(point.x),
                value=point.value,
                grad=gradient,
                value_fn=lambda tree: problem.value(flatten(tree)),
            )
        except (AttributeError, TypeError, ValueError) as error:
            reason = next((text for word, text in NEEDS.items() if word in str(error)), error)
            raise TypeError(
                f"This optax optimiser cannot be the `method`: {str(reason).rstrip('.')}. Its "
                "`update` is given the gradient, the parameters, `value`, `grad` and `value_fn`. "
                "Use the optimiser that it wraps, or another such as optax.adam."
            ) from error
        update = flatten(updates)
        return point.x + update, Memory(memory, jnp.all(update == 0))


def _with_type_of(new: Any, old: Array) -> Array:
    return new if jax.typeof(new).dtype == old.dtype else jnp.asarray(new, old.dtype)
