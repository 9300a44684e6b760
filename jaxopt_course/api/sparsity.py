"""Choosing how to hold the Jacobian, from the problem's size and its `sparsity`."""

import functools
import importlib.util
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_course.api.bounds import is_known
from jaxopt_course.core.settings import require_choice
from jaxopt_course.engine.compiled import compiled
from jaxopt_course.engine.tracing.equality import by_value
from jaxopt_course.engine.tracing.recent import Recent
from jaxopt_course.fitting.dense import Dense
from jaxopt_course.fitting.residuals import Jacobian, SumOfSquares
from jaxopt_course.fitting.sparse.matrix_free import MatrixFree
from jaxopt_course.linalg.generic import generic_vector

EXTRA = ("qdldl", "rustworkx")
MOST_PATTERNS = 16

_jacobians: Recent[Jacobian] = Recent(MOST_PATTERNS)


def choose_jacobian(squares: SumOfSquares, start: list[Any], sparsity: Any) -> Jacobian:
    if sparsity is None and Dense.fits(squares):
        return Dense()
    if not squares.first_order.reverse:
        raise TypeError(
            "A large or sparse fit needs reverse-mode derivatives, which a `while_loop` or a "
            "callback lacks. Use lax.scan, or give it a `jax.custom_vjp` rule."
        )
    pattern = None
    if isinstance(sparsity, str):
        sparsity = require_choice("sparsity", sparsity, ("auto", "matrix-free"))
    elif sparsity is not None:
        pattern, sparsity = _read(sparsity, (squares.rows, squares.size)), "given"
    if sparsity in (None, "matrix-free") or not all(map(importlib.util.find_spec, EXTRA)):
        return MatrixFree()

    if pattern is not None:
        return _for_pattern(pattern)
    # The pattern may depend on anything that is closed over, and on the integer arguments.
    closed_over = squares.data[: squares.traced.captured_count]
    indices = [a for a in squares.data if not jnp.issubdtype(jax.typeof(a).dtype, jnp.inexact)]
    if not is_known(indices):
        raise TypeError(
            "sparsity='auto' needs the values of the integer arrays, and they are traced. "
            "Close over them, or pass a pattern."
        )
    key = squares.traced, by_value([*filter(is_known, closed_over), *indices])
    return _jacobians.get(key, lambda: _for_pattern(_detect(squares, start)))


def _for_pattern(pattern: Any) -> Jacobian:
    if pattern is None:
        return MatrixFree()
    key = pattern.shape, by_value((pattern.indptr, pattern.indices))
    return _jacobians.get(key, lambda: _direct(pattern))


def _direct(pattern: Any) -> Jacobian:
    # These are imported here because scipy.sparse is slow to import.
    from jaxopt_course.fitting.sparse.direct import Direct
    from jaxopt_course.fitting.sparse.pattern import colour

    colours = colour(pattern) if pattern.nnz else None
    if colours is None:
        return MatrixFree()
    pattern.sum_duplicates()
    return Direct(pattern, colours)


def _read(sparsity: Any, shape: tuple[int, int]) -> Any:
    import scipy.sparse

    if not is_known(getattr(sparsity, "indices", sparsity)):
        raise TypeError("`sparsity` cannot be traced. Close over it.")
    if tuple(getattr(sparsity, "shape", None) or np.shape(sparsity)) != shape:
        raise ValueError(
            f"`sparsity` must be 'auto' or a matrix of shape {shape}, with a row for each real "
            "residual and a column for each real unknown."
        )
    if hasattr(sparsity, "nse"):
        places = np.asarray(
            (sparsity.to_bcoo() if hasattr(sparsity, "to_bcoo") else sparsity).indices
        )
        rows, columns = places[(places < shape).all(axis=1)].T
    elif scipy.sparse.issparse(sparsity):
        rows, columns = sparsity.tocoo().coords
    else:
        rows, columns = np.nonzero(np.asarray(sparsity))
    return scipy.sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape=shape)


def _detect(squares: SumOfSquares, start: list[Any]) -> Any:
    """A NaN in a tangent reaches every residual that depends on it, even through a zero factor.

    Only `jnp.where` and its kin stop it, so points on both sides of the start are probed.
    """
    from jaxopt_course.fitting.sparse.pattern import detect

    def stand_in(value: Any) -> Any:
        return value if is_known(value) else jnp.ones(value.shape, value.dtype)

    template = replace(squares, traced=replace(squares.traced, is_careful=False), data=[])

    def reaches(x: jax.Array, data: list[Any], columns: jax.Array) -> jax.Array:
        probed = template.with_data(data)
        tangent = jnp.where(columns, jnp.nan, 0).astype(x.dtype)

        def at(x: jax.Array) -> jax.Array:
            push = probed.first_order.linearize(probed.output, probed.project(x))[1]
            # A row that is NaN with no help lies outside the function's domain at this point.
            return jnp.isnan(push(tangent)) & ~jnp.isnan(push(jnp.zeros_like(x)))

        nudge = generic_vector(x) * jnp.where(x == 0, 1, x)
        return at(x + nudge / 100) | at(x - 2 * nudge) | at(x + 2 * nudge)

    with jax.core.eval_context():
        x, data = squares.layout.flatten(list(map(stand_in, start))), map(stand_in, squares.data)
        probe = compiled((squares.traced, squares.bounded, _detect), reaches)
        ask = functools.partial(probe, x, list(map(jnp.asarray, data)))
        return detect(lambda columns: np.asarray(ask(columns)), squares.rows, squares.size)
