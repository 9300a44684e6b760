"""Reading constraints: `eq`, `ineq`, and `constraints` as SciPy writes them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_course.api.options import Options
from jaxopt_course.api.sources import Source
from jaxopt_course.api.sparsity import FULLEST, SMALLEST_SPARSE, places_of
from jaxopt_course.tracing.flatten import PyTree, as_arrays, as_vector, is_known
from jaxopt_course.tracing.output import Output, Rows
from jaxopt_course.tracing.traced import Adapter


@dataclass(frozen=True, eq=False)
class Range:
    """lower ≤ values(x) ≤ upper, where the sides broadcast to the values."""

    values: Callable[[PyTree], Any]
    lower: Any
    upper: Any

    @property
    def is_equal(self) -> Any:
        return np.equal(self.lower, self.upper) if is_known(self.lower, self.upper) else np.False_

    def sides(self) -> tuple[Any, Any]:
        """Where there is a row for the lower side and for the upper, besides an equality."""
        is_closed = (np.isfinite(s) if is_known(s) else np.True_ for s in (self.lower, self.upper))
        return tuple(closed & ~self.is_equal for closed in is_closed)

    def rows(self, x: PyTree) -> tuple[list[Any], list[Any]]:
        values = self.values(x)
        if any(jnp.result_type(v).kind in "bc" for v in jax.tree.leaves(values)):
            raise TypeError("A function in `constraints` must return real numbers.")
        values = as_vector(values, "constraints")[0]
        for side in (self.lower, self.upper):
            if np.size(side) not in (1, values.size):
                raise ValueError(
                    f"A constraint has {values.size} values, but {np.size(side)} limits."
                )

        def part(margins: Any, is_kept: Any) -> list[Any]:
            kept = np.flatnonzero(np.broadcast_to(is_kept, values.shape))
            return [margins if len(kept) == values.size else margins[kept]] * bool(len(kept))

        def margins(side: Any, sign: int) -> Any:
            """A traced side that turns out to be open gives a row that is always one."""
            limit = jnp.asarray(side, values.dtype)
            above = values - limit if sign > 0 else limit - values
            return above if is_known(side) else jnp.where(sign * limit == -jnp.inf, 1, above)

        above, below = margins(self.lower, 1), margins(self.upper, -1)
        has_lower, has_upper = self.sides()
        return part(above, self.is_equal), part(above, has_lower) + part(below, has_upper)


def with_constraints(cost: Source, options: Options) -> Source:
    """They are traced together with the cost, so that any work they share is done once."""
    ranges = list(map(_as_range, options.scipy_constraints))

    def together(x: PyTree, *arguments: Any) -> tuple[PyTree, ...]:
        output, args = cost.function(x, *arguments), arguments[len(cost.data) :]
        both = [_called("eq", options.eq, x, args), _called("ineq", options.ineq, x, args)]
        for i, parts in enumerate(zip(*(r.rows(x) for r in ranges), strict=True)):
            if rows := [row for part in parts for row in part]:
                joined = as_vector(rows, "constraints")[0]
                both[i] = joined if both[i] is None else (both[i], joined)
        return output, *both

    return cost._replace(function=together, adapt=WithRows(cost.adapt))


@dataclass(frozen=True)
class WithRows:
    """For a function that returns what `adapt` takes, its equalities and its inequalities."""

    adapt: Adapter

    def __call__(self, returned: PyTree) -> Output:
        output, eq, ineq = self.adapt(returned[0]), as_arrays(returned[1]), as_arrays(returned[2])
        leaves = jax.tree.leaves((eq, ineq))
        if any(leaf.dtype.kind in "bc" for leaf in leaves):
            raise TypeError(
                "`eq` and `ineq` must return real numbers, which are to be == 0 and >= 0. For "
                "a <= b return b - a, and not the comparison."
            )
        with jax.numpy_dtype_promotion("standard"):
            vector = jnp.concatenate([jnp.zeros(0, output.vector.dtype), *map(jnp.ravel, leaves)])
        return replace(output, constraints=Rows(vector, eq, ineq))


def _called(kind: str, function: Any, x: PyTree, args: tuple) -> Any:
    try:
        return None if function is None else function(x, *args)
    except TypeError as error:
        error.add_note(
            f"This is in `{kind}`, which is called as {kind}(x, *args). Its one argument x holds "
            "all the unknowns, in the structure of the start."
        )
        raise


def _as_range(constraint: Any) -> Range:
    if isinstance(constraint, dict):
        kind, function = str(constraint.get("type")).lower(), constraint.get("fun")
        if kind not in ("eq", "ineq") or not callable(function):
            raise ValueError(
                "A dict in `constraints` needs a 'type' of 'eq' or 'ineq', and a 'fun'."
            )
        own = constraint.get("args", ())
        own = own if isinstance(own, list | tuple) else (own,)
        return Range(lambda x: function(x, *own), 0.0, 0.0 if kind == "eq" else np.inf)
    if not all(hasattr(constraint, side) for side in ("lb", "ub")) or not (
        hasattr(constraint, "A") or hasattr(constraint, "fun")
    ):
        raise TypeError(
            "`constraints` must hold dicts, LinearConstraint or NonlinearConstraint objects, not "
            f"{constraint!r}. Pass a plain function as `eq` or `ineq`, and a box as `bounds`."
        )
    if np.any(getattr(constraint, "keep_feasible", False)):
        raise ValueError(
            "`keep_feasible=True` is not available for `constraints`, which may be broken on the "
            "way to the answer. Leave it out, or use `bounds`, which are always kept."
        )
    lower, upper = (
        (np if is_known(s) else jnp).ravel(s) * 1.0 for s in (constraint.lb, constraint.ub)
    )
    if is_known(lower, upper) and not np.all(
        (lower <= upper) & (lower < np.inf) & (upper > -np.inf)
    ):
        raise ValueError("A constraint leaves no room: each of its rows needs lb ≤ ub.")
    values = partial(_times, constraint.A) if hasattr(constraint, "A") else constraint.fun
    return Range(values, lower, upper)


def _times(matrix: Any, x: PyTree) -> Any:
    """A sparse matrix, or a large one with few entries, is applied by those alone."""
    x = as_vector(x, "x0")[0]
    if matrix.shape[1] != x.size:
        raise ValueError(f"A LinearConstraint has {matrix.shape[1]} columns for {x.size} unknowns.")
    if isinstance(matrix, np.ndarray) and (
        x.size < SMALLEST_SPARSE or np.mean(matrix != 0) > FULLEST
    ):
        return jnp.matmul(np.asarray(matrix, x.dtype), x, precision=jax.lax.Precision.HIGHEST)
    rows, columns, values = places_of(matrix)
    return jnp.zeros(matrix.shape[0], x.dtype).at[rows].add(values.astype(x.dtype) * x[columns])
