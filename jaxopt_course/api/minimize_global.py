"""`minimize_global`: the lowest minimum in a box."""

from collections.abc import Callable
from typing import Any

import jax

from jaxopt_course.api.bounds import finite_box
from jaxopt_course.api.call import Options, bind, choose, entry_point, random_key, task
from jaxopt_course.core.method import Criterion, Method
from jaxopt_course.core.problem import Problem
from jaxopt_course.engine.monitor import Callback
from jaxopt_course.engine.task import Task
from jaxopt_course.nonconvex.annealing import Annealing
from jaxopt_course.nonconvex.branch_and_bound import BranchAndBound, Certificate
from jaxopt_course.nonconvex.cma_es import CMAES
from jaxopt_course.nonconvex.coverings import Coverings
from jaxopt_course.nonconvex.differential_evolution import DifferentialEvolution
from jaxopt_course.nonconvex.grid import Grid
from jaxopt_course.nonconvex.portfolio import Portfolio
from jaxopt_course.nonconvex.restarts import Restarts
from jaxopt_course.nonconvex.search import Exploration, RoundsMethod
from jaxopt_course.nonconvex.side_by_side import SideBySide

METHODS: dict[str, Callable[[], Method]] = {
    "portfolio": Portfolio,
    "cma-es": CMAES,
    "differential-evolution": DifferentialEvolution,
    "grid": Grid,
    "coverings": Coverings,
    "annealing": Annealing,
    "branch-and-bound": BranchAndBound,
}

LARGEST = 1_000


@entry_point
def minimize_global(
    fun: Callable[..., Any],
    bounds: Any,
    args: Any = (),
    *,
    method: Any = None,
    key: Any = None,
    tol: Any = None,
    max_steps: Any = None,
    has_aux: bool = False,
    history: bool = False,
    callback: Callback | None = None,
    progress: bool = False,
) -> Task:
    """Search a box for the lowest minimum of `fun(x, *args)`, and return a `Result`.

    Only "branch-and-bound" proves that there is none lower.

    Args:
        fun: The cost, written with `jax.numpy`. It is never evaluated outside the box.
        bounds: A finite box: a `Bounds`, a (low, high) pair for each unknown, or one pair for
            a scalar x. They give x its structure.
        args: Further arguments for `fun`. Anything but a tuple is one argument.
        method: "portfolio" (the default), "cma-es", "differential-evolution", "coverings",
            "annealing", "grid", "branch-and-bound", or a settings object.
        key: A JAX random key or an integer seed. The default is a fixed one.
        tol: For branch and bound, a bound on `fun − lower_bound`. For the others, the `tol` of
            the last local solve.
        max_steps: The most rounds of the search.
        has_aux: Whether `fun` returns `(cost, aux)`.
        history: Whether to record the best point after every round.
        callback: A function that receives each step, and returns True to stop the solve.
        progress: Whether to show a progress bar.

    Example:
        >>> import jaxopt_course as jc
        >>> result = jc.minimize_global(lambda x: (x**2 - 1) ** 2 + x / 4, (-2, 2))
        >>> round(float(result.x), 2)
        -1.03
    """
    method = choose("portfolio" if method is None else method, METHODS, "minimize_global")
    layout, box = finite_box(bounds, "minimize_global")
    if layout.size > LARGEST:
        raise ValueError(
            f"A global search takes {LARGEST:,} unknowns, not {layout.size:,}. Use multistart."
        )
    problem = bind(Problem, fun, "fun", layout, args, has_aux)
    problem = problem.with_data([*problem.data, _key_data(random_key(key))]).with_bounds(box)
    criterion: Criterion = Certificate(0, True)
    if isinstance(method, RoundsMethod):
        rounds, polishes = method.count_rounds(layout.size), getattr(method, "refine", True)
        if tol is not None and not polishes:
            raise ValueError("A grid with `refine=False` cannot honour a `tol`.")
        criterion = Exploration(rounds, polishes)
        max_steps = rounds + 1 if max_steps is None else max_steps
    start = [box.lower / 2 + box.upper / 2]
    options = Options(tol, max_steps, history, callback, progress)
    prepared = task(problem, start, method, criterion, options)
    return SideBySide(*prepared) if isinstance(method, Restarts) else prepared


def _key_data(key: jax.Array) -> jax.Array:
    """Two words for the default generator, from a key of any kind."""
    return jax.random.bits(key, (2,), "uint32")
