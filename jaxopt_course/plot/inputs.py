"""From results, costs and pytrees to the plain arrays that matplotlib draws."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np

from jaxopt_course.api.options import require_function
from jaxopt_course.api.sources import as_args
from jaxopt_course.core.printing import all_names
from jaxopt_course.core.result import History, Result
from jaxopt_course.core.spread import Hold
from jaxopt_course.tracing.flatten import Layout, PyTree, as_vector
from jaxopt_course.tracing.passive import Passive

Results = Result | Mapping[str, Result] | list[Result]


def axes(ax: Any, **settings: Any) -> Any:
    return plt.figure(layout="constrained").add_subplot(**settings) if ax is None else ax


def by_label(results: Results) -> dict[str, Result]:
    """A lone result's label is empty."""
    if isinstance(results, Result):
        results = {"": results}
    if isinstance(results, list | tuple):
        results = {f"run {i + 1}": result for i, result in enumerate(results)}
    if not (isinstance(results, Mapping) and results):
        raise TypeError("`results` must be a Result, or a list or a dict of one or more.")
    return {str(label): result for label, result in results.items()}


def histories(results: Results) -> dict[str, History]:
    """The valid rows of each result's history, by its label."""
    return {label: _valid_rows(result) for label, result in by_label(results).items()}


def _valid_rows(result: Result) -> History:
    if getattr(result, "history", None) is None:
        raise ValueError("`results` has no history to draw. Solve with history=True.")
    if np.ndim(result.nit):
        raise ValueError("`results` is a batch. Pick one with batch[i].")
    return jax.tree.map(lambda rows: np.asarray(rows)[: int(result.nit) + 1], result.history)


def free_parameter(best: Result, parameter: str | int, argument: str) -> int:
    """The place of a fit's parameter, which must have a profile."""
    if not best.success or best._spread is None:
        raise ValueError(f"The fit failed, so it has no profile. {best.message}")
    names = all_names(best)
    places = [names.index(name) for name in (parameter, f"x[{parameter!r}]") if name in names]
    if isinstance(parameter, int | np.integer) and -len(names) <= parameter < len(names):
        places = [int(parameter) % len(names)]
    if not places:
        raise ValueError(f"`{argument}` must be one of {names}, or its place, not {parameter!r}.")
    if best._spread.held[places[0]] == Hold.FIXED:
        raise ValueError(f"`{argument}` {parameter!r} is fixed, so it has no profile.")
    return places[0]


def in_plane(points: PyTree) -> tuple[Layout, np.ndarray]:
    """The layout of one of a batch of points, and their two coordinates."""
    passive = Passive.of(points)
    leaves, structure = jax.tree.flatten(passive.unknowns_of(points) if passive else points)
    layout = Layout.of(jax.tree.unflatten(structure, [leaf[0] for leaf in leaves]), "x")[0]
    if layout.size != 2:
        raise ValueError(f"This picture is for two unknowns, but there are {layout.size}.")
    return layout, np.asarray(jax.vmap(layout.flatten)(leaves))


def sample(function: Callable[..., Any], layout: Layout, args: Any, points: Any) -> np.ndarray:
    """The function's outputs along a last axis, which replaces that of the points."""

    def outputs(x: Any) -> Any:
        return as_vector(function(layout.whole(layout.unflatten(x)), *as_args(args)), "fun")[0]

    require_function("fun", function)
    rows = np.asarray(points, layout.dtype).reshape(-1, layout.size)
    return np.asarray(jax.jit(jax.vmap(outputs))(rows)).reshape(*np.shape(points)[:-1], -1)


def costs(fun: Callable[..., Any], layout: Layout, args: Any, points: Any) -> np.ndarray:
    values = sample(fun, layout, args, points)
    if values.shape[-1] != 1:
        raise ValueError(
            "`fun` must return one number. Leave out any aux, and sum the squares of residuals."
        )
    return np.where(np.isfinite(values[..., 0]), values[..., 0], np.nan)
