"""Reading `warm_start`, which must be a result of a problem of the same shape."""

from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxopt_course.constrained.problem import Constrained
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.result import Multipliers, Result
from jaxopt_course.core.warm import StartLeaves, WarmStart
from jaxopt_course.tracing.flatten import PyTree, as_arrays, is_known
from jaxopt_course.tracing.shapes import Shapes


def with_warm_start(start: list[Array], earlier: Any, problem: Problem) -> StartLeaves:
    if earlier is None:
        return start
    if not isinstance(earlier, Result):
        raise TypeError(
            f"`warm_start` must be the `Result` of an earlier solve, not {type(earlier).__name__}. "
            "Pass the whole result, and not its x."
        )
    if np.ndim(earlier.status):
        raise ValueError("`warm_start` is a batch. Pick one with batch[i], or map it with vmap.")
    x = as_arrays(earlier._bare.x)
    old = Multipliers(*map(as_arrays, earlier.multipliers or [None] * 4))
    rows = problem.shapes.constraints
    _require_alike("unknowns", x, problem.layout.placeholder)
    _require_alike("equalities", old.eq, rows and rows.eq)
    _require_alike("inequalities", old.ineq, rows and rows.ineq)

    multipliers: list[Any] = [old.eq, old.ineq]
    if isinstance(problem, Constrained) and problem.bounded:
        multipliers += [np.zeros(problem.size) if v is None else v for v in (old.lower, old.upper)]
    parts = jax.tree.leaves(x), jax.tree.leaves(multipliers)
    # The solution does not depend on where its solve began.
    return WarmStart(start, *(parts if is_known(parts) else lax.stop_gradient(parts)))


def _require_alike(kind: str, old: PyTree, new: PyTree) -> None:
    if Shapes.of(old) != Shapes.of(new):
        was, now = (shapes if shapes.arrays else "none" for shapes in map(Shapes.of, (old, new)))
        raise ValueError(
            f"`warm_start` is from a problem of another shape. Its {kind}: {was}. "
            f"This problem's: {now}. Leave it out."
        )
