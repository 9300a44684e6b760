"""`curve_fit` with no `p0`: setting up the search for a start, and compiling it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_course.api.measurements import Measurements, point_axes
from jaxopt_course.core.tolerances import SETTLED
from jaxopt_course.engine.batching.schedule import with_batching
from jaxopt_course.engine.compiled import compiled, is_direct_call
from jaxopt_course.fitting.residuals import SumOfSquares
from jaxopt_course.fitting.start.chains import explore
from jaxopt_course.fitting.start.choice import rival, simplest_of_best
from jaxopt_course.fitting.start.guesses import Dice, guesses, roll
from jaxopt_course.fitting.start.projection import Separable
from jaxopt_course.linalg.products import finite_part
from jaxopt_course.tracing.flatten import PyTree, is_known
from jaxopt_course.tracing.jaxprs import Program

# The most rounds, the chains, and the guesses that a chain tries in a round.
ROUNDS, CHAINS, TRIES = 10, 48, 32
# A model that reads more numbers than this, as one that integrates does, gets fewer chains.
HEAVY, FEWEST_CHAINS = 10**5, 16
# The search looks at about so many of the points, and takes the scales of x from so many columns.
MOST_POINTS, MOST_COLUMNS, PLACES = 1_000, 8, 64
# A solve never ends above its start, even by rounding. Moving the start by this share of itself
# leaves room for the last digits.
ROOM = 1e-6


def search(
    fit: SumOfSquares,
    bind: Callable[[Measurements], SumOfSquares],
    data: Measurements,
    is_linear: tuple[bool, ...],
    has_counts: bool,
    is_absolute: bool,
) -> tuple[Array, PyTree]:
    """A start, and the alternative to it. `bind` gives the sum of squares for other data."""
    squares = fit
    if has_counts:  # The lift keeps the model positive where the bins are empty.
        xp: ModuleType = np if is_known(data.y) else jnp
        lift = xp.minimum(data.y.mean() / 4, 0.5)
        data = data._replace(y=data.y + lift, sigma=xp.sqrt(xp.abs(data.y) + 1))
        squares = bind(data)
    columns = [leaf for leaf in jax.tree.leaves(data.x) if _is_real(leaf)]
    aside = bind(data._replace(x=jax.tree.map(partial(_aside, points=data.y.shape), data.x)))

    # A model that computes Python numbers from x may not trace alike there.
    aside = aside if aside.function.traced is squares.function.traced else squares

    setting = _Search(is_linear, has_counts or is_absolute)
    key = setting, fit.function.traced, squares.function.traced, fit.bounded
    arguments = fit, squares, aside, columns, data._replace(x=None), setting.dice(squares)
    return compiled(key, setting.run, 1 if is_direct_call() else None)(*arguments)


def _stride(squares: SumOfSquares) -> int:
    return 1 if squares.has_loss else max(squares.rows // MOST_POINTS, 1)


@dataclass(frozen=True)
class _Search:
    is_linear: tuple[bool, ...]
    knows_noise: bool

    def dice(self, squares: SumOfSquares) -> Dice:
        chains = CHAINS * HEAVY * _stride(squares) // max(squares.program.work, 1)
        shape = ROUNDS, min(max(chains, FEWEST_CHAINS), CHAINS), TRIES
        return roll((*((1, 1, 1) if all(self.is_linear) else shape), squares.size), squares.dtype)

    def run(self, *arguments: Any) -> tuple[Array, Array]:
        """A batch of searches runs in turn, since each is a batch already."""
        arguments = lax.stop_gradient(arguments)
        program, captured = Program.trace(self._find, *arguments)
        return with_batching(program)(captured, *arguments)

    def _find(
        self,
        fit: SumOfSquares,
        squares: SumOfSquares,
        aside: SumOfSquares,
        columns: list[Any],
        data: Measurements,
        dice: Dice,
    ) -> tuple[Array, PyTree]:
        """The chains minimise `squares`, and their ends are compared by the cost of `fit`."""
        dtype, is_linear, stride = fit.dtype, np.array(self.is_linear), _stride(squares)
        problem = Separable(squares, is_linear, stride)
        places = _places(columns, data.y.shape).astype(dtype)
        height = jnp.max(jnp.abs(data.y)).astype(dtype)
        tries = guesses(dice, places, height, squares.rows // stride, fit.box)
        # A fit that leaves no more than this is perfect, as far as the rough descent can tell.
        floor = (SETTLED * fit.eps) ** 2 * jnp.sum(jnp.abs(data.residuals(0)) ** 2).astype(dtype)
        if is_linear.all():
            start = problem.solve_linear_part(tries[0, 0, 0], None)[0]
            return start, fit.unflatten(jnp.full_like(start, jnp.nan))

        ends, _, rounding = explore(problem, aside, tries, dice, floor / stride)

        def examine(x: Array) -> tuple[Array, Array, Array]:
            at, between = (finite_part(o.output(x)[::stride]) for o in (squares, aside))
            return jnp.nan_to_num(fit.value(x), nan=jnp.inf, posinf=jnp.inf), at, between

        costs, at_points, between = lax.map(examine, ends)
        best = simplest_of_best(ends, costs + stride * rounding, between, floor, is_linear)
        gaps = (at_points - at_points[best][None]) ** 2 + (between - between[best][None]) ** 2
        freedom = jnp.maximum(fit.count_values(ends[0]) - fit.size, 1)
        variance = jnp.ones_like(floor) if self.knows_noise else 2 * (costs[best] + floor) / freedom
        start = ends[best] * (1 + ROOM)
        other = rival(ends, costs, stride * jnp.sum(gaps, axis=1) / 2, best, variance)
        return start, fit.unflatten(other)


def _is_real(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray | jax.Array) and leaf.dtype.kind in "iuf" and leaf.size > 0


def _aside(leaf: Any, points: tuple[int, ...]) -> Any:
    """The values of x, each moved up to half way to one of its neighbours."""
    if not (_is_real(leaf) and leaf.dtype.kind == "f" and (axes := point_axes(leaf.shape, points))):
        return leaf
    xp: ModuleType = np if is_known(leaf) else jnp
    low, high = (end(leaf, axis=axes, keepdims=True) for end in (xp.min, xp.max))
    spacing = (high - low) * (low.size / leaf.size)
    shares = np.random.default_rng(0).uniform(-0.5, 0.5, leaf.shape).astype(leaf.dtype)
    neighbours = xp.where(shares > 0, *(xp.roll(leaf, k, axes[-1]) for k in (-1, 1)))
    return xp.clip(leaf + abs(shares) * xp.clip(neighbours - leaf, -spacing, spacing), low, high)


def _places(leaves: list[Array], points: tuple[int, ...]) -> Array:
    """A row of sorted values for each column of x, from its least to its greatest."""
    rows = []
    for leaf in leaves:
        axes = point_axes(leaf.shape, points)
        count = int(np.prod([leaf.shape[axis] for axis in axes]))
        own = jnp.moveaxis(leaf, axes, range(len(axes))).reshape(count, -1).T[:MOST_COLUMNS]
        sample = own[:, np.linspace(0, count - 1, PLACES - 2).round().astype(int)]
        ends = own.min(axis=1, keepdims=True), own.max(axis=1, keepdims=True)
        rows.append(1.0 * jnp.hstack([sample, *ends]))
    return jnp.sort(jnp.vstack(rows)[:MOST_COLUMNS]) if rows else jnp.array([[0.0, 1.0]])
