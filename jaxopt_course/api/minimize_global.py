"""`minimize_global`: the lowest minimum in a box."""

from collections.abc import Callable
from typing import Any, SupportsFloat, SupportsIndex

import jax

from jaxopt_course.api.bounds import finite_box
from jaxopt_course.api.call import entry_point, run, task
from jaxopt_course.api.constraints import with_constraints
from jaxopt_course.api.options import Options, random_key
from jaxopt_course.api.recipes import Kind, Methods, read_method, recipe_for
from jaxopt_course.api.sources import as_cost, source
from jaxopt_course.core.method import Method
from jaxopt_course.core.result import Result
from jaxopt_course.engine.compiled import compiled
from jaxopt_course.engine.monitor import Callback
from jaxopt_course.engine.task import Task
from jaxopt_course.nonconvex.annealing import Annealing
from jaxopt_course.nonconvex.branch_and_bound import BranchAndBound
from jaxopt_course.nonconvex.cma_es import CMAES
from jaxopt_course.nonconvex.coverings import Coverings
from jaxopt_course.nonconvex.differential_evolution import DifferentialEvolution
from jaxopt_course.nonconvex.exploration import BestSample
from jaxopt_course.nonconvex.grid import Grid
from jaxopt_course.nonconvex.portfolio import Portfolio
from jaxopt_course.nonconvex.problem import ConstrainedLandscape, Landscape
from jaxopt_course.nonconvex.restarts import Restarts
from jaxopt_course.nonconvex.side_by_side import SideBySide
from jaxopt_course.tracing.flatten import PyTree

METHODS: Methods = {
    "portfolio": Portfolio,
    "cma-es": CMAES,
    "differential-evolution": DifferentialEvolution,
    "grid": Grid,
    "coverings": Coverings,
    "annealing": Annealing,
    "branch-and-bound": BranchAndBound,
}

LARGEST = 1_000


def _prepare(options: Options, fun: Any, args: PyTree, key: Any) -> Task:
    kind = Kind.GLOBAL | Kind.CONSTRAINED.provided(options.has_constraints)
    recipe = recipe_for(kind, read_method(options.method, METHODS, "minimize_global"))
    if options.tol is not None and isinstance(recipe.criterion, BestSample):
        raise ValueError("A grid with `refine=False` cannot honour a `tol`.")
    layout, box = finite_box(options.bounds, "minimize_global")
    if layout.size > LARGEST:
        raise ValueError(
            f"A global search takes {LARGEST:,} unknowns, not {layout.size:,}. Use multistart."
        )
    cost = source("fun", fun, args, as_cost, options.has_aux)
    cost = with_constraints(cost, options) if options.has_constraints else cost
    function = cost.traced(layout, box=box)
    problem = Landscape(function, box, seed=jax.random.bits(random_key(key), (2,), "uint32"))
    if options.has_constraints:
        problem = compiled((Landscape, function.traced), ConstrainedLandscape.of)(problem)
    prepared = task(problem, [box.lower / 2 + box.upper / 2], recipe, options)
    return SideBySide(*prepared) if isinstance(recipe.method, Restarts) else prepared


@entry_point(_prepare)
def minimize_global(
    fun: Callable[..., PyTree],
    bounds: PyTree,
    args: PyTree = (),
    *,
    method: Method | str | None = None,
    eq: Callable[..., PyTree] | None = None,
    ineq: Callable[..., PyTree] | None = None,
    constraints: Any = (),
    key: Any = None,
    tol: SupportsFloat | None = None,
    max_steps: SupportsIndex | None = None,
    max_seconds: SupportsFloat | None = None,
    has_aux: bool = False,
    history: bool = False,
    callback: Callback | None = None,
    progress: bool = False,
) -> Result:
    """Search a box for the lowest minimum of `fun(x, *args)`, and return a `Result`.

    Only "branch-and-bound" proves that there is none lower.

    Args:
        fun: The cost, in `jax.numpy` or a `black_box`. It is never evaluated outside the box.
        bounds: A finite box: a `Bounds`, a (low, high) pair for each unknown, or one pair for
            a scalar x. They give x its structure.
        args: Further arguments for `fun`. Anything but a tuple is one argument.
        method: "portfolio" (the default), "cma-es", "differential-evolution", "coverings",
            "annealing", "grid", "branch-and-bound", or a settings object.
        eq: A function like `fun` that returns an array or a pytree, which is to be zero.
        ineq: One whose values are to be at least zero. A success meets the constraints.
        constraints: More of them, as SciPy writes them.
        key: A JAX random key or an integer seed. The default is a fixed one.
        tol: For branch and bound, a bound on `fun − lower_bound`. For the others, the `tol` of
            the last local solve.
        max_steps: The most rounds of the search.
        max_seconds: The time after which to stop with the best point so far, compiling aside.
        has_aux: Whether `fun` returns `(cost, aux)`.
        history: Whether to record the best point after every round.
        callback: A function that receives each step, and returns True to stop the solve.
        progress: Whether to show a progress bar.

    Raises:
        TypeError: If an argument has the wrong type, or JAX cannot trace a function.
        ValueError: If an argument has a wrong shape or value, options cannot be combined, or the
            problem is too large. Numerical trouble raises nothing: see the result's `status`.

    Examples:
        >>> import jaxopt_course as jc
        >>> result = jc.minimize_global(lambda x: (x**2 - 1) ** 2 + x / 4, (-2, 2))
        >>> round(float(result.x), 2)
        -1.03
    """
    return run(_prepare, locals())
