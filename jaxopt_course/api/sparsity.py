"""Reading `sparsity`, and finding the pattern of a derivative where it is not given."""

import functools
import importlib.util
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_course.api.bounds import is_known
from jaxopt_course.core.objective import Objective
from jaxopt_course.engine.compiled import compiled
from jaxopt_course.engine.tracing.equality import by_value
from jaxopt_course.engine.tracing.recent import Recent
from jaxopt_course.linalg.generic import generic_vector
from jaxopt_course.linalg.sparse.colouring import Colouring, Operator
from jaxopt_course.linalg.sparse.detection import detect
from jaxopt_course.linalg.sparse.matrix import Pattern

T = TypeVar("T")

EXTRA = ("qdldl", "rustworkx")
MOST_KEPT = 32

_kept: Recent[tuple[Any]] = Recent(MOST_KEPT)


class Derivative(NamedTuple):
    """A matrix that belongs to an objective."""

    products: Callable[[Any, Array], tuple[Operator, Operator]]  # With it and its transpose, at x.
    rows: int
    row_name: str


def output_products(objective: Objective, x: Array) -> tuple[Operator, Operator]:
    return objective.first_order.both_ways(objective.output, x)[1:]


def has_extra() -> bool:
    return all(map(importlib.util.find_spec, EXTRA))


def require_extra(what: str) -> None:
    if not has_extra():
        raise ImportError(
            f"{what} needs a sparse factorisation. Install the `sparse` extra, or run: pip install "
            f"{' '.join(EXTRA)}"
        )


def require_reverse_mode(objective: Objective) -> None:
    if not objective.first_order.reverse:
        raise TypeError(
            "A large or sparse Jacobian needs reverse-mode derivatives, which a `while_loop` or a "
            "callback lacks. Use lax.scan, or give it a `jax.custom_vjp` rule."
        )


def remembered(key: Hashable, make: Callable[[], T]) -> T:
    """The same object as last time, so that the compiled solve is found again."""
    return _kept.get(key, lambda: (make(),))[0]


def can_detect(objective: Objective) -> bool:
    return is_known(_indices(objective))


def colouring_for(
    objective: Objective, derivative: Derivative, start: list[Any], given: Any = None
) -> Colouring | None:
    """For the `given` matrix's pattern or else for the one detected. None if that is too dense."""
    shape = derivative.rows, objective.size
    if given is not None:
        return _for_pattern(_read(given, shape, derivative.row_name))
    if not can_detect(objective):
        raise TypeError(
            "sparsity='auto' needs the values of the integer arrays, and they are traced. "
            "Close over them, or pass a pattern."
        )
    # The pattern may depend on anything that is closed over, and on the integer arguments.
    closed_over = filter(is_known, objective.data[: objective.traced.captured_count])
    key = objective.traced, derivative, by_value([*closed_over, *_indices(objective)])
    return remembered(key, lambda: _for_pattern(_detect(objective, derivative, start)))


def places_of(matrix: Any) -> tuple[np.ndarray, np.ndarray, Any]:
    """The rows, the columns and the values of a matrix: SciPy's, JAX's or a dense one."""
    if hasattr(matrix, "nse"):
        matrix = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
        if matrix.n_batch or matrix.n_dense:
            matrix = matrix.update_layout(n_batch=0, n_dense=0)
        places = np.asarray(matrix.indices)
        is_real = (places < matrix.shape).all(axis=1)  # The others are padding.
        return *places[is_real].T, matrix.data if is_real.all() else matrix.data[is_real]
    if hasattr(matrix, "tocoo"):
        matrix = matrix.tocoo()
        return matrix.row, matrix.col, matrix.data
    if not is_known(matrix):
        return *np.indices(matrix.shape).reshape(2, -1), matrix.ravel()
    matrix = np.asarray(matrix)
    rows, columns = np.nonzero(matrix)
    return rows, columns, matrix[rows, columns]


def _indices(objective: Objective) -> list[Any]:
    return [a for a in objective.data if not jnp.issubdtype(jax.typeof(a).dtype, jnp.inexact)]


def _for_pattern(pattern: Pattern | None) -> Colouring | None:
    if pattern is None:
        return None
    key = pattern.shape, by_value((pattern.rows, pattern.columns))
    return remembered(key, lambda: Colouring.of(pattern))


def _read(sparsity: Any, shape: tuple[int, int], row_name: str) -> Pattern:
    if not is_known(getattr(sparsity, "indices", sparsity)):
        raise TypeError("`sparsity` cannot be traced. Close over it.")
    if tuple(getattr(sparsity, "shape", None) or np.shape(sparsity)) != shape:
        raise ValueError(
            f"`sparsity` must be 'auto' or a matrix of shape {shape}, with a row for each "
            f"{row_name} and a column for each real unknown."
        )
    return Pattern.of(Pattern(*places_of(sparsity)[:2], shape).as_scipy())


def _detect(objective: Objective, derivative: Derivative, start: list[Any]) -> Pattern | None:
    """A NaN in a tangent reaches every output that depends on it, even through a zero factor.

    Only `jnp.where` and its kin stop it, so points on both sides of the start are probed.
    """
    traced = replace(objective.traced, is_careful=False)
    template = replace(objective, traced=traced, data=[], bounded=False)

    def reaches(way: int, points: Array, data: list[Any], chosen: Array) -> Array:
        def at(x: Array) -> Array:
            product = derivative.products(template.with_data(data), x)[way]
            seeds = jnp.stack([jnp.where(chosen, jnp.nan, 0), 0 * chosen]).astype(x.dtype)
            marked, plain = jnp.isnan(jax.vmap(product)(seeds))
            return marked & ~plain  # What is NaN with no help lies outside the domain here.

        return jnp.any(jax.lax.map(at, points), axis=0)

    def stand_in(value: Any) -> Any:
        return jnp.asarray(value) if is_known(value) else jnp.ones(value.shape, value.dtype)

    with jax.core.eval_context():
        data = list(map(stand_in, objective.data[: traced.data_count]))
        x = np.asarray(objective.layout.flatten(list(map(stand_in, start))))
        nudge = np.asarray(jax.jit(generic_vector)(x)) * np.where(x == 0, 1, x)
        points = np.stack([x + nudge / 100, x - 2 * nudge, x + 2 * nudge]).astype(x.dtype)
        if objective.bounded and is_known(objective.box):
            points = np.clip(points, *objective.box)

        def ask(way: int, chosen: np.ndarray) -> np.ndarray:
            key = objective.traced, derivative, way
            return np.asarray(
                compiled(key, functools.partial(reaches, way), 1)(points, data, chosen)
            )

        forward, backward = (functools.partial(ask, way) for way in (0, 1))
        return detect(forward, backward, (derivative.rows, len(x)))
