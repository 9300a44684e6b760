"""Turning a user's data into arrays, with its errors and without its missing points."""

import datetime
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxopt_course.tracing.flatten import PyTree, is_known

COARSEST_ROUNDING = 1e-3  # Of the data, as a share of its range.


class Measurements(NamedTuple):
    x: PyTree
    y: Any
    sigma: PyTree  # None, or an array that broadcasts to y.
    whitener: Any  # None, or the Cholesky factor of the covariance of y.
    is_present: Any  # None, or a mask over y.
    sigma_x: PyTree = None  # None, or for each array of x its errors in its shape, or None.

    def like_data(self, predicted: Any) -> Array:
        predicted = jnp.asarray(predicted)
        if not _broadcasts(predicted.shape, self.y.shape):
            raise ValueError(
                f"`model` returned shape {predicted.shape}, but `ydata` has shape {self.y.shape}."
            )
        return jnp.broadcast_to(predicted, self.y.shape)

    def residuals(self, predicted: Any) -> Array:
        residuals = self.like_data(predicted) - self.y
        if self.sigma is not None:
            residuals /= jnp.broadcast_to(self.sigma, self.y.shape)
        if self.is_present is not None:
            residuals = jnp.where(self.is_present, residuals, 0)
        if self.whitener is not None:
            residuals = solve_triangular(self.whitener, residuals, lower=True)
        return residuals

    def real_values(self, residuals: Array) -> Any:
        points = self.y.size if self.is_present is None else jnp.sum(self.is_present)
        values = points * (2 if jnp.iscomplexobj(residuals) else 1)
        return np.int32(int(values)) if self.is_present is None else jnp.int32(values)


def read(
    xdata: PyTree,
    ydata: PyTree,
    sigma: PyTree,
    sigma_x: PyTree,
    omits_nan: bool,
    shape_of: Callable[[PyTree], Any],
) -> Measurements:
    """One number as `ydata` stands for all the values, whose shape is `shape_of(x)`."""
    x, y = _read_x(xdata), _as_floats(ydata, "ydata")
    if not y.ndim:
        y = (np if is_known(y) else jnp).full(shape_of(x), y)
    if not y.size:
        raise ValueError("`ydata` is empty.")
    sigma, covariance = None if sigma is None else _as_floats(sigma, "sigma"), None
    if sigma is not None and y.ndim == 1 and sigma.shape == 2 * y.shape:
        sigma, covariance = None, sigma
    elif sigma is not None and not _broadcasts(sigma.shape, y.shape):
        raise ValueError(
            f"`sigma` has shape {sigma.shape}. It must be a number, have the shape of `ydata` "
            f"{y.shape}, or be the covariance matrix of a one-dimensional `ydata`."
        )
    named = {"xdata": x, "ydata": y, "sigma": (covariance if sigma is None else sigma)}
    of_x = None if sigma_x is None else _read_sigma_x(sigma_x, x, y.shape)
    named["sigma_x"] = of_x and jax.tree.unflatten(jax.tree.structure(x), of_x)
    for path, leaf in jax.tree.leaves_with_path(named):
        name = path[0].key + jax.tree_util.keystr(path[1:])
        _require_finite(name, leaf, omits_nan)
        if path[0].key in ("xdata", "ydata"):
            _require_resolved(name, leaf, y.shape)

    is_present: Any = None
    if omits_nan:
        (x, of_x), y, sigma, covariance, is_present = _without_nan((x, of_x), y, sigma, covariance)
        if is_known(is_present) and not is_present.any():
            raise ValueError("Every point of the data holds a NaN, so there is nothing to fit.")
    if sigma is not None and is_known(sigma) and (np.asarray(sigma) <= 0).any():
        raise ValueError(
            f"`sigma` must be positive, but sigma{_first(np.asarray(sigma) <= 0)} is not."
        )
    return Measurements(
        x, y, sigma, None if covariance is None else _factor(covariance), is_present, of_x
    )


def require_counts(data: Measurements) -> None:
    if jnp.iscomplexobj(data.y):
        raise TypeError("With noise='poisson', `ydata` must be real counts.")
    if is_known(data.y) and (is_negative := np.asarray(data.y) < 0).any():
        raise ValueError(
            f"With noise='poisson', `ydata` are counts, but ydata{_first(is_negative)} is "
            "negative. Fit the raw counts, with any background in the model."
        )


def _broadcasts(shape: tuple[int, ...], to: tuple[int, ...]) -> bool:
    return len(shape) <= len(to) and all(
        a in (1, b) for a, b in zip(shape[::-1], to[::-1], strict=False)
    )


def _as_floats(data: Any, name: str) -> Any:
    if isinstance(data, jax.Array) or (isinstance(data, list | tuple) and not is_known(data)):
        joined = jnp.asarray(data)
        return joined if _is_inexact(joined) else joined.astype(float)
    if _holds_times(data):
        raise TypeError(
            f"`{name}` holds dates or durations, and must hold numbers. For days since the first, "
            "write (t - t.min()) / np.timedelta64(1, 'D'), where t is a pandas column or a "
            "datetime64 array."
        )
    try:
        if hasattr(data, "isna") and np.any(data.isna()):
            return data.to_numpy(dtype=float, na_value=np.nan)
        if isinstance(data, np.ma.MaskedArray):
            return np.where(data.mask, np.nan, data.data)
        array = np.asarray(data)
        if array.dtype.kind in "US":
            raise TypeError(array.dtype)
        return array if array.dtype.kind in "fc" else array.astype(float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"`{name}` must hold only numbers, in rows of equal length.") from error


def _holds_times(data: Any) -> bool:
    kind = getattr(getattr(data, "dtype", None), "kind", "O")
    entries = data if kind == "O" and np.iterable(data) else [data]
    times = datetime.date, datetime.timedelta, np.datetime64, np.timedelta64
    return kind in "mM" or isinstance(next(iter(entries), None), times)


def _read_x(xdata: PyTree) -> PyTree:
    """A table becomes a dict of its numeric columns. Integers in a dict stay so, to index with."""
    if hasattr(xdata, "select_dtypes"):
        xdata = dict(xdata.select_dtypes(["number", "bool"]).items())
    if isinstance(xdata, dict):
        return {key: _read_column(column) for key, column in xdata.items()}
    if type(xdata) is tuple and any(map(np.ndim, xdata)):
        return tuple(_as_floats(column, "xdata") for column in xdata)
    is_table = type(xdata) in (list, tuple) or hasattr(xdata, "__array__")
    return _as_floats(xdata, "xdata") if is_table else xdata


def _read_sigma_x(sigma_x: PyTree, x: PyTree, points: tuple[int, ...]) -> list[Any]:
    """The errors of each array in x, in its shape. One that is exact has None."""
    if isinstance(x, dict) and (isinstance(sigma_x, dict) or hasattr(sigma_x, "columns")):
        if strangers := [key for key, _ in sigma_x.items() if key not in x]:
            raise ValueError(f"`sigma_x` names {strangers}, and `xdata` has only {list(x)}.")
        given = [
            dict(sigma_x.items()).get(key) for key in sorted(x) for _ in jax.tree.leaves(x[key])
        ]
    elif isinstance(x, tuple) and isinstance(sigma_x, tuple | list) and len(sigma_x) == len(x):
        given = list(sigma_x)
    elif len(jax.tree.leaves(x)) == 1:
        given = [sigma_x]
    else:
        raise ValueError(
            "`xdata` holds several arrays, so `sigma_x` must be a tuple or a dict like it, with "
            "None for any that is exact."
        )
    if all(errors is None for errors in given):
        raise ValueError("`sigma_x` gives no errors. Leave it out.")
    return [
        None if errors is None else _errors_of(leaf, _as_floats(errors, "sigma_x"), points)
        for leaf, errors in zip(jax.tree.leaves(x), given, strict=True)
    ]


def _errors_of(x: Any, errors: Any, points: tuple[int, ...]) -> Any:
    if getattr(x, "dtype", np.dtype(int)).kind != "f" or errors.dtype.kind != "f":
        raise TypeError("`sigma_x` must be real, and its part of `xdata` must hold floats.")
    if tuple(x.shape[axis] for axis in point_axes(x.shape, points)) != points:
        raise ValueError(
            f"With `sigma_x`, each value of `ydata` {points} needs an x of its own, but `xdata` "
            f"has shape {x.shape}."
        )
    if not _broadcasts(errors.shape, x.shape):
        raise ValueError(
            f"`sigma_x` has shape {errors.shape}. It must be a number, or have the shape of "
            f"`xdata` {x.shape}."
        )
    if not is_known(errors):  # A negative one cannot raise, and is not to pass unseen.
        return jnp.broadcast_to(jnp.where(errors < 0, jnp.nan, errors), x.shape)
    if (is_negative := np.asarray(errors) < 0).any():
        raise ValueError(f"`sigma_x` cannot be negative, but sigma_x{_first(is_negative)} is.")
    return np.broadcast_to(np.asarray(errors), x.shape)


def _read_column(column: Any) -> Any:
    if isinstance(column, jax.Array) or not (
        isinstance(column, list) or hasattr(column, "__array__")
    ):
        return column
    is_whole = not np.ma.is_masked(column) and np.asarray(column).dtype.kind in "biu"
    return np.asarray(column) if is_whole else _as_floats(column, "xdata")


def _is_inexact(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.inexact)


def _first(mask: np.ndarray) -> str:
    return str(np.argwhere(mask)[0].tolist()) if mask.ndim else ""


def _require_finite(name: str, leaf: Any, allows_nan: bool) -> None:
    if not (_is_inexact(leaf) and is_known(leaf)):
        return
    array = np.asarray(leaf)
    is_bad = np.isinf(array) if allows_nan else ~np.isfinite(array)
    if is_bad.any():
        mend = (
            "Pass nan_policy='omit' to leave NaN out."
            if np.isnan(array[is_bad][0])
            else "Remove it."
        )
        raise ValueError(
            f"{name}{_first(is_bad)} is {array[is_bad][0]} (one of {is_bad.sum()}). {mend}"
        )


def _require_resolved(name: str, leaf: Any, points: tuple[int, ...]) -> None:
    """Refuse data whose differences float32 would wipe out, such as Unix times."""
    is_double = isinstance(leaf, np.ndarray) and leaf.dtype == np.float64
    if not is_double or jax.dtypes.canonicalize_dtype(float) == np.float64:
        return
    largest = partial(np.fmax.reduce, axis=point_axes(leaf.shape, points), initial=-np.inf)
    with np.errstate(all="ignore"):
        spread, rounding = largest(leaf) + largest(-leaf), largest(abs(leaf.astype("f") - leaf))
        varies = spread > 1e-12 * largest(abs(leaf))
    if np.any(varies & (rounding > COARSEST_ROUNDING * spread)):
        raise ValueError(
            f"`{name}` varies too little for its size to survive rounding to float32. Subtract an "
            "offset from it, or call jax.config.update('jax_enable_x64', True) first."
        )


def _without_nan(x: PyTree, y: Any, sigma: PyTree, covariance: Any) -> tuple[Any, ...]:
    """The data with harmless values at the points that hold a NaN, and the mask of the others.

    The shapes stay as they are, so data sets with different gaps can share a batch.
    """
    leaves, structure = jax.tree.flatten(x)
    is_present = ~jnp.isnan(y)
    for errors in (sigma, None if covariance is None else jnp.diagonal(covariance)):
        if errors is not None:
            is_present &= ~jnp.isnan(jnp.broadcast_to(errors, y.shape))
    for i, leaf in enumerate(leaves):
        if _is_inexact(leaf):
            is_present &= ~_points_with(jnp.isnan(leaf), y.shape)
            # The model is still evaluated there, so it is given values that it has elsewhere.
            leaves[i] = jnp.where(jnp.isnan(leaf), _stand_ins(leaf, y.shape), leaf)
    if sigma is not None:
        sigma = jnp.where(is_present, jnp.broadcast_to(sigma, y.shape), 1)
    if covariance is not None:
        identity = jnp.eye(y.size, dtype=covariance.dtype)
        covariance = jnp.where(jnp.outer(is_present, is_present), covariance, identity)
    return (
        jax.tree.unflatten(structure, leaves),
        jnp.where(is_present, y, 0),
        sigma,
        covariance,
        is_present,
    )


def point_axes(shape: tuple[int, ...], points: tuple[int, ...]) -> tuple[int, ...]:
    """The axes of an array that run over the points: the last ones, as in SciPy, or the first."""
    extra = len(shape) - len(points)
    is_last = shape[extra:] == points if extra >= 0 else False
    return tuple(range(extra, len(shape)) if is_last else range(min(len(shape), len(points))))


def _points_with(mask: Array, points: tuple[int, ...]) -> Array:
    axes = point_axes(mask.shape, points)
    mask = jnp.any(mask, tuple(set(range(mask.ndim)).difference(axes)))
    for shape in (mask.shape + (1,) * (len(points) - mask.ndim), mask.shape):
        if _broadcasts(shape, points):
            return jnp.broadcast_to(mask.reshape(shape), points)
    return jnp.full(points, jnp.any(mask))


def _stand_ins(leaf: Any, points: tuple[int, ...]) -> Array:
    return jnp.nanmax(leaf, point_axes(leaf.shape, points), keepdims=True)


def _factor(covariance: Any) -> Array:
    factor = jnp.linalg.cholesky(covariance)
    if is_known(factor):
        skew = np.abs(covariance - covariance.T).max()
        if not np.isfinite(factor).all() or skew > 1e-5 * np.abs(covariance).max():
            raise ValueError(
                "`sigma`, as a covariance matrix, must be symmetric and positive definite."
            )
    return factor
