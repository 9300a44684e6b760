"""`sigma_x`: from a model and its data to the distances between them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_course.api.measurements import Measurements, point_axes
from jaxopt_course.api.sources import Source, as_it_is
from jaxopt_course.api.unknowns import Unknowns
from jaxopt_course.differences.primitive import HOST_CALL
from jaxopt_course.fitting.orthogonal import distances
from jaxopt_course.linalg.generic import generic_vector
from jaxopt_course.tracing.flatten import PyTree, is_known
from jaxopt_course.tracing.jaxprs import Program
from jaxopt_course.tracing.output import Output

Model = Callable[[PyTree, PyTree], tuple[Any, PyTree]]  # From parameters and x, with any aux.

# An integrator's steps tie the values together by no more than this share of their change.
LARGEST_COUPLING = 1e-3
# The slopes in x come from forward mode, which these lack.
NOT_FORWARD = frozenset({HOST_CALL, "pure_callback", "custom_vjp_call"})


def require_independent_errors(data: Measurements, has_counts: bool) -> None:
    if has_counts or data.whitener is not None or jnp.iscomplexobj(data.y):
        raise ValueError(
            "`sigma_x` needs real `ydata` with independent Gaussian errors. It cannot be used with "
            "noise='poisson', or with a covariance matrix as `sigma`."
        )


def orthogonal_misfit(model: Model, params: PyTree, data: Measurements) -> Output:
    """Any aux is that at the measured x."""
    misfits, captured = _traced_misfits(model, params, data)
    x, errors = (_columns(data, leaves) for leaves in (jax.tree.leaves(data.x), data.sigma_x))
    dtype = misfits.outputs.dtype
    sizes = jnp.where(errors > 0, jnp.abs(x) / errors, 0).astype(dtype)
    heights = jnp.abs(data.residuals(0)).astype(dtype).ravel()
    predicted, aux = model(params, data.x)
    eps = max(float(jnp.finfo(jnp.result_type(v, 1.0)).eps) for v in (x, predicted))
    # An exact point needs no slope in x, and may have none, as √x has none at zero.
    is_exact, plain = jnp.all(errors == 0, axis=1), data.residuals(predicted).ravel()
    vector = jnp.where(is_exact, plain, distances(misfits, captured, sizes, heights, eps))
    residuals = vector.reshape(data.y.shape)
    return Output(vector, count=data.real_values(residuals), residuals=residuals, aux=aux)


def require_pointwise(model: Model, unknowns: Unknowns, data: Measurements) -> None:
    """Moving each x by its own amount must change each value in proportion to that amount."""

    def changes(params: PyTree, data: Measurements) -> Output:
        misfits, captured = _traced_misfits(model, params, data)
        zeros = jnp.zeros(_columns(data, data.sigma_x).shape, misfits.outputs.dtype)

        def push(move: Array) -> Array:
            return jax.jvp(partial(misfits, captured), (zeros,), (move,))[1]

        own, across = generic_vector(zeros[:, 0]), 2 + generic_vector(zeros[0])[None, :]
        return Output(jnp.append(push(own[:, None] * across), own * push(zeros + across)))

    def stand_in(value: Any) -> Any:
        return value if is_known(value) else np.ones(value.shape, value.dtype)

    function = Source(changes, as_it_is, data=(data,)).traced(unknowns.layout)
    x = np.asarray(stand_in(unknowns.start_vector))
    with jax.core.eval_context():
        both = jax.tree.map(stand_in, function)(jnp.asarray(np.where(x == 0, 1, x))).vector
    actual, expected = np.nan_to_num(np.asarray(both), posinf=0, neginf=0).reshape(2, -1)
    if np.linalg.norm(actual - expected) > LARGEST_COUPLING * np.linalg.norm(actual):
        raise ValueError(
            "With `sigma_x`, each value of `model` must depend on its own x alone, and these do "
            "not. Compute such things as x.mean() or x[0] beforehand, outside the model."
        )


def _traced_misfits(
    model: Model, params: PyTree, data: Measurements
) -> tuple[Program, list[Array]]:
    leaves, structure = jax.tree.flatten(data.x)

    def misfits(move: Array) -> Array:
        moved, first = list(leaves), 0
        for i, errors in enumerate(data.sigma_x):
            if errors is not None:
                count = errors.size // data.y.size
                own = move[:, first : first + count]
                own = own if _has_points_first(errors, data) else own.T
                moved[i] = leaves[i] + (errors * own.reshape(errors.shape)).astype(leaves[i].dtype)
                first += count
        return data.residuals(model(params, jax.tree.unflatten(structure, moved))[0]).ravel()

    errors = _columns(data, data.sigma_x)
    dtype = jax.eval_shape(misfits, errors).dtype
    program, captured = Program.trace(misfits, jax.ShapeDtypeStruct(errors.shape, dtype))
    if program.primitives & NOT_FORWARD or dtype.kind != "f":
        raise TypeError(
            "`sigma_x` needs a real `model` that JAX can differentiate in forward mode, which a "
            "black box, a callback and a `custom_vjp` rule do not allow. With diffrax, pass "
            "adjoint=diffrax.ForwardMode()."
        )
    return program, captured


def _columns(data: Measurements, leaves: list[Any]) -> Array:
    """The arrays for the uncertain parts of x, with a row for each datum."""
    count = data.y.size
    return jnp.hstack(
        [
            leaf.reshape(count, -1) if _has_points_first(leaf, data) else leaf.reshape(-1, count).T
            for leaf, errors in zip(leaves, data.sigma_x, strict=True)
            if errors is not None
        ]
    )


def _has_points_first(leaf: Any, data: Measurements) -> bool:
    return 0 in point_axes(leaf.shape, data.y.shape)
