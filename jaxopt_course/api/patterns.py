"""Detecting the pattern of a sparse derivative, and widening one that a solve has found wrong."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_course.core.problem import Problem
from jaxopt_course.core.result import Result
from jaxopt_course.core.status import Reason
from jaxopt_course.engine.compiled import compiled
from jaxopt_course.linalg.generic import generic_vector
from jaxopt_course.linalg.products import LinearMap
from jaxopt_course.linalg.sparse.colouring import Colouring
from jaxopt_course.linalg.sparse.detection import detect
from jaxopt_course.linalg.sparse.matrix import Pattern
from jaxopt_course.tracing.equality import by_value
from jaxopt_course.tracing.flatten import is_known
from jaxopt_course.tracing.jaxprs import Program, is_inexact
from jaxopt_course.tracing.recent import Recent
from jaxopt_course.tracing.substitution import Spelling, substituted
from jaxopt_course.tracing.traced import Traced

MOST_KEPT = 32
# A direct call solves again with a wider pattern at most this many times.
MOST_WIDENINGS = 4


class Derivative(NamedTuple):
    """A matrix that belongs to a problem."""

    products: Callable[
        [Any, Array], tuple[LinearMap, LinearMap]
    ]  # With it and its transpose, at x.
    rows: int
    row_name: str


# The detected patterns of each function. None stands for one that is too dense.
_detected: Recent[dict[Derivative, Pattern | None]] = Recent(MOST_KEPT)


def can_detect(problem: Problem) -> bool:
    return is_known(_whole_numbers(problem))


def detected(problem: Problem, derivative: Derivative, start: list[Array]) -> Pattern | None:
    """The pattern that was found for this function before, or else one detected now."""
    patterns = _patterns_of(problem)
    if derivative not in patterns:
        patterns[derivative] = _detect(problem, derivative, start)
    return patterns[derivative]


class Runnable(Protocol):
    """A checked call."""

    @property
    def problem(self) -> Problem: ...

    def run(self) -> Result: ...


def with_right_patterns(prepare: Callable[[], Runnable]) -> Result:
    """Run a task, and prepare it again if it ends where a detected pattern lacks an entry."""
    for _ in range(MOST_WIDENINGS):
        result = (task := prepare()).run()
        if not task.problem.has_pattern or not _widen(task.problem, result.runs or result):
            return result
    return prepare().run()


def _widen(problem: Problem, result: Result) -> bool:
    """Add the entries at the first point with a wrong pattern. Return whether any are new."""
    if not is_known(result._reason, result._bare.x, problem):
        return False
    wrong = np.argwhere(np.asarray(result._reason) == Reason.WRONG_PATTERN)
    if not len(wrong):
        return False
    at = [leaf[tuple(wrong[0])] for leaf in jax.tree.leaves(result._bare.x)]
    patterns, has_grown = _patterns_of(problem), False
    for derivative, old in patterns.items():
        if old and (new := _detect(problem, derivative, at)):
            both = Pattern.of(old.as_scipy() + new.as_scipy())
            if both.size > old.size and Colouring.of(both):
                patterns[derivative], has_grown = both, True
    return has_grown


def _patterns_of(problem: Problem) -> dict[Derivative, Pattern | None]:
    """Index arrays and closed-over values often set a pattern, and float arguments seldom do."""
    closed_over = filter(is_known, problem.function.captured)
    return _detected.get(
        (_identity(problem), by_value([*closed_over, *_whole_numbers(problem)])), dict
    )


def _identity(problem: Problem) -> Hashable:
    """With some unknowns of a root fixed, the same function has another Jacobian."""
    return problem.function.traced, getattr(problem, "free", None)


def _whole_numbers(problem: Problem) -> list[Any]:
    return [array for array in jax.tree.leaves(problem) if not is_inexact(array)]


def _detect(problem: Problem, derivative: Derivative, start: list[Array]) -> Pattern | None:
    """A NaN in a tangent reaches every output that depends on it, even through a zero factor.

    It is sent through every branch of a `where`, unless that makes the pattern too dense. A `cond`
    or a computed index still hides entries, so points on both sides of the start are probed too.
    """
    traced = replace(problem.function.traced, is_careful=False)

    def stand_in(value: Any) -> Any:
        return jnp.asarray(value) if is_known(value) else jnp.ones(value.shape, value.dtype)

    with jax.core.eval_context():
        plain = jax.tree.map(stand_in, problem.within(None))
        x = np.asarray(problem.flatten(list(map(stand_in, start))))
        nudge = np.asarray(jax.jit(generic_vector)(x)) * np.where(x == 0, 1, x)
        points = np.stack([x, x + nudge / 100, x - 2 * nudge, x + 2 * nudge]).astype(x.dtype)
        if problem.bounded and is_known(problem.box):
            points = np.clip(points, *problem.box)

        def ask(every_branch: bool, way: int, chosen: np.ndarray) -> np.ndarray:
            reaches = partial(_reaches, traced, derivative, every_branch, way)
            key = _identity(problem), derivative, every_branch, way
            return np.asarray(compiled(key, reaches, 1)(points, plain, chosen))

        def found(every_branch: bool) -> Pattern | None:
            forward, backward = (partial(ask, every_branch, way) for way in (0, 1))
            return detect(forward, backward, (derivative.rows, len(x)))

        has_branches = bool(problem.program.primitives & {"select_n", "custom_jvp_call"})
        return (found(True) if has_branches else None) or found(False)


def _reaches(
    traced: Traced,
    derivative: Derivative,
    every_branch: bool,
    way: int,
    points: Array,
    problem: Problem,
    chosen: Array,
) -> Array:
    """Which outputs of a product depend on any of the chosen inputs, at any of the points.

    The product is with the matrix if `way` is 0, and with its transpose if it is 1.
    """

    problem = replace(problem, function=replace(problem.function, traced=traced))

    def at(x: Array) -> Array:
        product = derivative.products(problem, x)[way]
        seeds = jnp.stack([jnp.where(chosen, jnp.nan, 0), 0 * chosen]).astype(x.dtype)

        def reached(product: LinearMap) -> Array:
            marked, plain = jnp.isnan(jax.vmap(product)(seeds))
            return marked & ~plain  # What is NaN with no help lies outside the domain here.

        if not every_branch:
            return reached(product)
        program, captured = Program.trace(product, seeds[0])
        merged = substituted(program, {"select_n": _sum_of_branches})
        return reached(product) | reached(partial(merged, captured))

    return jnp.any(lax.map(at, points), axis=0)


def _sum_of_branches(which: Any, *cases: Any) -> Spelling:
    return (lambda _, *cases: sum(cases[1:], cases[0])) if is_inexact(cases[0]) else None
