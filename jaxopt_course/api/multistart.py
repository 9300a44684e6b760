"""`multistart`: a local method from many starts."""

from collections.abc import Callable
from dataclasses import replace
from types import ModuleType
from typing import Any, NamedTuple, SupportsFloat, SupportsIndex

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_course.api.bounds import from_pairs
from jaxopt_course.api.call import entry_point, run
from jaxopt_course.api.minimize import task_for_cost
from jaxopt_course.api.options import Options
from jaxopt_course.api.unknowns import read_fixed, read_unknowns
from jaxopt_course.core.limits import require_history
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.result import Result
from jaxopt_course.core.settings import require_choice
from jaxopt_course.engine.monitor import Callback
from jaxopt_course.engine.plan import Plan
from jaxopt_course.nonconvex.minima import Shared, solve_from_all
from jaxopt_course.tracing.flatten import Layout, PyTree, is_known


class ManyStarts(NamedTuple):
    plan: Plan
    starts: list[jax.Array]
    shared: Shared
    by_cost: bool

    @property
    def problem(self) -> Problem:
        return self.shared.problem

    def run(self) -> Result:
        result = solve_from_all(*self)
        if result.minima is None or not is_known(result.minima):
            return result
        found = np.count_nonzero(result.minima.count)
        return replace(result, minima=jax.tree.map(lambda rows: rows[:found], result.minima))


def read_starts(starts: PyTree) -> tuple[list[jax.Array], PyTree]:
    """The leaves that hold unknowns, and the first start."""
    if type(starts) is list and starts and all(np.ndim(s) for s in starts):  # A list of rows.
        xp: ModuleType = np if is_known(starts) else jnp
        starts = xp.stack(list(map(xp.asarray, starts)))
    layout, leaves = Layout.of_start(starts, "starts")
    if layout.passive and layout.passive.state:
        raise ValueError(
            "`starts` holds arrays that are not unknowns, such as keys or a model's state. Pass "
            "them in `args`, or give each start its own with jc.batched(lambda x0: "
            "jc.minimize(fun, x0))(starts)."
        )
    counts = {shape[:1] for shape in layout.shapes}
    if len(counts) > 1 or () in counts:
        raise ValueError(
            "`starts` needs a first axis with one entry for each start, of the same length in "
            f"every leaf, but the shapes are {list(layout.shapes)}."
        )
    first = list(map(_first_row, leaves, layout.dtypes))
    return leaves, layout.whole(layout.structure.unflatten(first))


def _prepare(options: Options, fun: Any, starts: PyTree, args: PyTree, group_by: str) -> ManyStarts:
    by_cost = require_choice("group_by", group_by, ("x", "cost")) == "cost"
    # The problem is posed at the first start, and each solve then brings its own.
    leaves, x0 = read_starts(starts)
    unknowns = read_unknowns(x0, from_pairs(options.bounds))
    fixed = read_fixed(options.fixed, unknowns)
    plan, _, problem, limits, _ = task_for_cost(options, fun, unknowns._replace(fixed=fixed), args)
    if plan.history_rows:
        require_history(plan.history_rows, problem.size, len(leaves[0]))
    return ManyStarts(plan, leaves, Shared(problem, limits, fixed), by_cost)


def _first_row(leaf: Any, dtype: np.dtype) -> Any:
    """Zeros stand in for a row that may be on another host."""
    if not is_known(leaf):
        return leaf[0].astype(dtype)
    is_here = getattr(leaf, "is_fully_addressable", True)
    return np.nan_to_num(np.asarray(leaf)[0] if is_here else np.zeros(leaf.shape[1:])).astype(dtype)


@entry_point(_prepare)
def multistart(
    fun: Callable[..., PyTree],
    starts: PyTree,
    args: PyTree = (),
    *,
    method: Any = None,
    bounds: PyTree = None,
    eq: Callable[..., PyTree] | None = None,
    ineq: Callable[..., PyTree] | None = None,
    constraints: Any = (),
    sparsity: Any = None,
    penalty: Any = None,
    projection: Callable[[PyTree], PyTree] | None = None,
    fixed: PyTree = None,
    errors: bool = False,
    group_by: str = "x",
    tol: SupportsFloat | None = None,
    max_steps: SupportsIndex | None = None,
    max_seconds: SupportsFloat | None = None,
    rescue: bool = True,
    has_aux: bool = False,
    history: bool = False,
    callback: Callback | None = None,
    progress: bool = False,
) -> Result:
    """Run `minimize` from each start, on all cores and devices. Return the best converged `Result`.

    It also has `runs`, the batch of all the results, and `minima`, the distinct minima.

    Args:
        starts: An array with one start to a row, or a pytree of such arrays. The other arguments
            are those of `minimize`, except `warm_start`. A `fixed` unknown is held at its value in
            each start.
        group_by: What tells two of the `minima` apart: "x", or "cost" if the problem has a
            symmetry, so that many points are one minimum.
        max_seconds: The time for all the starts, which then run one after another. Any that are
            left are evaluated, and `STOPPED`.

    Raises:
        TypeError: If an argument has the wrong type, or JAX cannot trace a function.
        ValueError: If an argument has a wrong shape or value, options cannot be combined, or the
            problem is too large. Numerical trouble raises nothing: see the result's `status`.

    Examples:
        >>> import jaxopt_course as jc
        >>> best = jc.multistart(lambda x: (x**2 - 1) ** 2 + x / 4, [-2, 0.5, 2])
        >>> round(float(best.x), 2), best.minima.count.tolist()
        (-1.03, [1, 2])
    """
    return run(_prepare, locals())
