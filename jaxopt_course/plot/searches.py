"""The first steps of a search in one dimension."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpy.polynomial import Polynomial

from jaxopt_course.api.minimize_scalar import minimize_scalar
from jaxopt_course.api.sources import as_args
from jaxopt_course.api.start import start
from jaxopt_course.core.bounds import Box
from jaxopt_course.core.method import Method, State
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.settings import require_count
from jaxopt_course.plot.inputs import axes, costs
from jaxopt_course.unconstrained.newton import Newton
from jaxopt_course.univariate.bracket import BracketMethod
from jaxopt_course.univariate.brent import Brent
from jaxopt_course.univariate.parabolic import Parabolic

# The height of a bracket's row, as a share of the curve's.
ROW = 0.06


def search(
    fun: Callable[..., Any],
    x0: Any = None,
    args: Any = (),
    *,
    method: Any = None,
    bounds: Any = None,
    steps: int = 5,
    ax: Any = None,
) -> Any:
    """Run the first `steps` of `minimize_scalar`, draw them, and return the axes.

    Each step has a colour, for its new point, for the parabola that suggested it (dashed), and for
    the bracket that it was chosen in (below the curve).
    """
    require_count("steps", steps, 1)
    stepper = start(minimize_scalar, fun, x0, args, method=method, bounds=bounds)
    chosen, problem = stepper._plan.method, stepper._problem
    states = [jax.tree.map(np.asarray, stepper._state)]
    while len(states) <= steps and not stepper.done:
        stepper = stepper.step()
        states.append(jax.tree.map(np.asarray, stepper._state))

    has_brackets = isinstance(chosen, BracketMethod)
    before = states[:-1]
    later = [state.trial for state in before] if has_brackets else [s.point.x for s in states[1:]]
    visited = np.ravel([states[0].point.x, *later])
    ends = [[end.x for end in state.memory.bracket[::2]] for state in before if has_brackets]
    x = _across(np.append(visited, ends), problem.box)
    values, heights = np.split(
        costs(fun, problem.layout, as_args(args), np.append(x, visited)[:, None]), [len(x)]
    )
    if np.isnan(values).all():
        raise ValueError("`fun` is not finite anywhere near this search.")
    low, span = np.nanmin(values), (np.nanmax(values) - np.nanmin(values)) or 1

    ax = axes(ax)
    ax.plot(x, values, color="black", linewidth=1.4)
    ax.plot(visited[0], heights[0], "o", color="black", markerfacecolor="white", label="start")
    for k, state in enumerate(before):
        colour = f"C{k}"
        ax.plot(visited[k + 1], heights[k + 1], "o", color=colour, zorder=3, label=f"step {k + 1}")
        if (parabola := _parabola(chosen, problem, state)) is not None:
            ax.plot(x, parabola(x), "--", color=colour, linewidth=1)
        if ends and np.isfinite(ends[k]).all():
            row = low - (k + 2) * ROW * span
            ax.plot(ends[k], [row, row], "|-", color=colour, gid="bracket")
            ax.plot(visited[k + 1], row, ".", color=colour)
    bottom = low - (len(ends) + 2) * ROW * span
    ax.set(ylim=(bottom, low + 1.1 * span), xlabel="x", ylabel="cost")
    ax.legend(fontsize="small")
    return ax


def _across(points: np.ndarray, box: Box) -> np.ndarray:
    points = points[np.isfinite(points)]
    margin = np.ptp(points) / 8 or 1
    left, right = np.clip([points.min() - margin, points.max() + margin], *map(np.asarray, box))
    return np.linspace(left, right, 400)


def _parabola(method: Method, problem: Problem, state: State) -> Polynomial | None:
    """The parabola whose vertex is the state's trial point, if that is how it was chosen."""
    point = state.point
    if isinstance(method, Newton):
        curvature = float(jax.jit(problem.hessian)(point.x)[0, 0])
        taylor = Polynomial([float(point.value), float(point.gradient[0]), curvature / 2])
        return taylor(Polynomial([-float(point.x[0]), 1]))
    if not isinstance(method, Brent | Parabolic):
        return None
    bracket, memory = state.memory.bracket, state.memory.memory
    samples = (bracket.best, *memory[:2]) if isinstance(method, Brent) else bracket
    x, values = np.array(samples, float).T
    if len(set(x)) < 3 or not np.isfinite([x, values]).all():
        return None
    parabola = Polynomial.fit(x, values, 2)
    is_used = np.any(np.abs(parabola.deriv().roots() - state.trial[0]) <= 1e-3 * np.ptp(x))
    return parabola if is_used else None
