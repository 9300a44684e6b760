"""`minimize`: a local minimum of a scalar cost."""

from collections.abc import Callable
from typing import Any

from jaxopt_course.api.call import bind, choose, entry_point, task
from jaxopt_course.core.flatten import PyTree
from jaxopt_course.core.method import Method
from jaxopt_course.core.objective import Objective
from jaxopt_course.core.task import Task
from jaxopt_course.optimality.stationarity import Stationarity
from jaxopt_course.unconstrained.bfgs import BFGS
from jaxopt_course.unconstrained.conjugate_gradient import CG
from jaxopt_course.unconstrained.lbfgs import LBFGS
from jaxopt_course.unconstrained.nelder_mead import NelderMead
from jaxopt_course.unconstrained.newton import Newton
from jaxopt_course.unconstrained.newton_cg import NewtonCG
from jaxopt_course.unconstrained.optax_method import OptaxMethod
from jaxopt_course.unconstrained.steepest_descent import SteepestDescent

METHODS: dict[str, Callable[[], Method]] = {
    "steepest-descent": SteepestDescent,
    "cg": CG,
    "newton": Newton,
    "newton-cg": NewtonCG,
    "bfgs": BFGS,
    "l-bfgs": LBFGS,
    "nelder-mead": NelderMead,
}

# Beyond this many unknowns, BFGS's matrix costs more than its better steps save.
LARGEST_FOR_BFGS = 128


@entry_point
def minimize(
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    method: Any = None,
    tol: Any = None,
    max_steps: Any = None,
    has_aux: bool = False,
    history: bool = False,
) -> Task:
    """Find a local minimum of `fun(x, *args)`, and return a `Result`.

    Args:
        fun: The cost, written with `jax.numpy`. It returns one real number.
        x0: The start: a number, a list of numbers, an array, or a pytree of those.
        args: Further arguments for `fun`. Anything but a tuple is one argument.
        method: A name, a settings object or an optax optimiser. The default is BFGS for up to
            128 unknowns and L-BFGS beyond.
        tol: A bound on the largest component of the gradient. Left out, the solve runs to
            what the dtype allows.
        max_steps: The most accepted steps. Each method has a generous default.
        has_aux: Whether `fun` returns `(cost, aux)`.
        history: Whether to record every accepted step.

    Example:
        >>> import jaxopt_course as jc
        >>> result = jc.minimize(lambda x, a: (x - a) ** 2, 0.0, args=(3.0,))
        >>> bool(result.success), round(float(result.x), 5)
        (True, 3.0)
    """
    objective, start = bind(Objective, fun, "fun", x0, args, has_aux)
    if method is None:
        method = BFGS() if objective.size <= LARGEST_FOR_BFGS else LBFGS()
    elif hasattr(method, "init") and hasattr(method, "update") and not isinstance(method, Method):
        method = OptaxMethod(method)
    method = choose(method, METHODS, "minimize")
    return task(objective, start, method, Stationarity(method.descends), tol, max_steps, history)
