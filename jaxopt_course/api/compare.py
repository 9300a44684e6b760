"""`compare`: several methods on one cost, from the same starts."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, SupportsFloat, SupportsIndex

import jax.numpy as jnp
from jax import Array

from jaxopt_course.api.minimize import minimize, read_local_method
from jaxopt_course.api.multistart import read_starts
from jaxopt_course.api.options import MOST_STEPS
from jaxopt_course.api.sources import as_args, as_cost, source
from jaxopt_course.comparing.comparison import Comparison
from jaxopt_course.comparing.entrants import Entrant, tuned_adam
from jaxopt_course.comparing.optax_loop import End, run_optax
from jaxopt_course.comparing.referee import Referee
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.settings import require_between, require_count
from jaxopt_course.differences.failures import with_own_failures
from jaxopt_course.engine.compiled import is_direct_call, without_nan_checks
from jaxopt_course.tracing.flatten import Layout, PyTree
from jaxopt_course.unconstrained.nelder_mead import NelderMead
from jaxopt_course.unconstrained.optax_method import OptaxMethod

DEFAULT_STEPS = 5_000
# Newton's method is entered unasked for up to this many unknowns.
LARGEST_FOR_NEWTON = 500
ONE_START = (
    "The first axis of every array in `starts` runs over the starts. For one start x0, pass "
    "jax.tree.map(lambda v: jnp.asarray(v)[None], x0), where each leaf of x0 is an array."
)


@without_nan_checks()
@with_own_failures()
def compare(
    fun: Callable[..., PyTree],
    starts: PyTree,
    args: PyTree = (),
    *,
    methods: Sequence[Any] | Mapping[str, Any] | None = None,
    tol: SupportsFloat | None = None,
    max_steps: SupportsIndex | None = None,
) -> Comparison:
    """Minimise `fun(x, *args)` from every start by each method, and return a table of the outcome.

    An optax optimiser runs in a plain loop of its own, under the quicker of `vmap` and `lax.map`.
    One test of the gradient decides for all the methods whether a start is solved.

    Args:
        fun: The cost, as for `minimize`.
        starts: An array with one start to a row, or a pytree of such arrays.
        args: Further arguments for `fun`. Anything but a tuple is one argument.
        methods: A list, or a dict by label, of whatever `minimize` takes as its `method`. Left
            out, they are the default, steepest descent, CG, Newton, and optax's L-BFGS and Adam,
            whose learning rate comes from a sweep.
        tol: A bound on the largest component of the gradient. The default is 1e-8 times its median
            at the starts, or 1e-5 times in float32.
        max_steps: The most steps from each start. The default is 5,000.

    Returns:
        An object that prints as a table, and whose `rows` are a dict for each method. They have
        `method`, `solved` (a share), `fun` (the median), `steps` and `evaluations` (means),
        `seconds` (for all the starts), `first_call` (that with compiling) and a `note`.

    Raises:
        TypeError: If an argument has the wrong type, or the call is under a transform.
        ValueError: If an argument has a wrong shape or value. A method that cannot take the
            problem raises nothing: its `note` says why.

    Examples:
        >>> import jaxopt_course as jc
        >>> found = jc.compare(lambda x: (x - 3) ** 2, [0.0, 5.0], methods=["newton"])
        >>> found.rows[0]["solved"], found.rows[0]["steps"]
        (1.0, 1.0)
    """
    if not is_direct_call():
        raise TypeError("`compare` measures times, so call it outside jit, vmap and grad.")
    steps = DEFAULT_STEPS if max_steps is None else max_steps
    require_count("max_steps", steps, 1)
    if tol is not None:
        require_between("tol", tol, 0)
    steps, chosen = min(int(steps), MOST_STEPS), _labelled(methods)
    try:
        leaves, x0 = read_starts(starts)
        layout, first = Layout.of_start(x0, "starts")
        problem = Problem(source("fun", fun, args, as_cost).traced(layout, first))
    except (IndexError, TypeError, ValueError) as error:
        error.add_note(ONE_START)
        raise
    rows = layout.structure.unflatten(map(jnp.asarray, leaves, layout.dtypes))

    def finish(x: PyTree) -> tuple[Array, Array]:
        result = minimize(fun, layout.whole(x), args)
        return result.fun, result.success

    given_tol = None if tol is None else float(tol)
    referee = Referee(problem, rows, given_tol, finish if problem.kinks else None)

    def cost(x: PyTree) -> Array:
        return jnp.reshape(fun(layout.whole(x), *as_args(args)), ())

    def entrant(given: Any) -> Entrant:
        method = read_local_method(given)
        if isinstance(method, OptaxMethod):
            return Entrant.of(partial(run_optax, given, cost, referee.tol), rows, True)
        # The `tol` of a simplex bounds its size, and says nothing of the gradient.
        asked = None if isinstance(method, NelderMead) else referee.tol

        def solve(x0: PyTree, max_steps: Array) -> End:
            options = {"method": given, "tol": asked, "max_steps": max_steps}
            result = minimize(fun, layout.whole(x0), args, **options)
            return End(result._bare.x, result.nit, result.nfev)

        return Entrant.of(solve, rows, False)

    if chosen is not None:
        return Comparison({label: entrant(m) for label, m in chosen.items()}, referee, steps)

    import optax  # Here, because it is slow to import.

    too_large = Entrant(note=f"It is entered unasked for up to {LARGEST_FOR_NEWTON} unknowns.")
    entrants = {
        "default": entrant(None),
        "steepest-descent": entrant("steepest-descent"),
        "cg": entrant("cg"),
        "newton": entrant("newton") if layout.size <= LARGEST_FOR_NEWTON else too_large,
        "optax L-BFGS": entrant(optax.lbfgs()),
        "optax Adam": tuned_adam(cost, referee, steps),
    }
    return Comparison(entrants, referee, steps)


def _labelled(methods: Any) -> dict[str, Any] | None:
    """A name that is no method's is an error now, before anything has been compiled."""
    if methods is None:
        return None
    if not (type(methods) in (list, tuple) or isinstance(methods, Mapping)) or not methods:
        raise TypeError("`methods` must be a list, or a dict by label, of one or more methods.")
    given = list(methods.values() if isinstance(methods, Mapping) else methods)
    read = list(map(read_local_method, given))
    if isinstance(methods, Mapping):
        return dict(zip(map(str, methods), given, strict=True))
    kinds = {"NoneType": "default", "OptaxMethod": "optax"}
    names = [
        g if isinstance(g, str) else type(m).__name__ for g, m in zip(given, read, strict=True)
    ]
    names = [kinds.get(name, name) for name in names]
    counts = Counter(names)
    labels = [f"{n} {names[: i + 1].count(n)}" if counts[n] > 1 else n for i, n in enumerate(names)]
    return dict(zip(labels, given, strict=True))
