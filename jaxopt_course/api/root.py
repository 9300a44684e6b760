"""`root`: a solution of as many equations as unknowns."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, SupportsFloat, SupportsIndex

import jax.numpy as jnp
import numpy as np

from jaxopt_course.api.bounds import from_sides, require_finite
from jaxopt_course.api.call import entry_point, run, task
from jaxopt_course.api.options import Options
from jaxopt_course.api.recipes import Kind, Methods, read_method, recipe_for
from jaxopt_course.api.sources import AsResiduals, source
from jaxopt_course.api.sparsity import read_storage
from jaxopt_course.api.unknowns import Unknowns, read_unknowns, start_or_zero
from jaxopt_course.core.bounds import Box
from jaxopt_course.core.method import Method
from jaxopt_course.core.result import Result
from jaxopt_course.engine.monitor import Callback
from jaxopt_course.engine.task import Task
from jaxopt_course.roots.bisection import Bisection
from jaxopt_course.roots.brent import Brent
from jaxopt_course.roots.broyden import Broyden
from jaxopt_course.roots.dogleg import Dogleg
from jaxopt_course.roots.equations import Equations
from jaxopt_course.roots.interval import IntervalMethod
from jaxopt_course.roots.newton import NewtonRaphson
from jaxopt_course.roots.partly_fixed import PartlyFixed
from jaxopt_course.roots.secant import Secant
from jaxopt_course.tracing.flatten import PyTree, is_known
from jaxopt_course.tracing.traced import Function

METHODS: Methods = {
    "newton": NewtonRaphson,
    "dogleg": Dogleg,
    "broyden": Broyden,
    "secant": Secant,
    "bisection": Bisection,
    "brent": Brent,
}


def _prepare(options: Options, fun: Any, x0: PyTree, args: PyTree) -> Task:
    bounds = from_sides(options.bounds)
    if x0 is None and options.fixed is not None:
        raise ValueError("`fixed` holds unknowns at `x0`, which is missing.")
    unknowns = read_unknowns(start_or_zero(x0, bounds), bounds, options.fixed)
    given = source("fun", fun, args, AsResiduals("fun"), options.has_aux)
    function = given.traced(unknowns.layout, unknowns.start, unknowns.box)
    equations, start = _equations(function, unknowns), unknowns.start

    box = equations.bounds
    is_interval = box is not None and equations.size == 1
    is_interval &= all(np.isfinite(np.asarray(s)).all() for s in box or () if is_known(s))
    may_be_open = x0 is not None and not is_known(box)
    kind = Kind.ROOT | Kind.BOUNDED.provided(is_interval) | Kind.MAYBE_OPEN.provided(may_be_open)
    recipe = recipe_for(kind, read_method(options.method, METHODS, "root"))
    if box is not None and isinstance(recipe.method, IntervalMethod):
        require_finite(box, f"The method {type(recipe.method).__name__.lower()!r}")
    if x0 is None:
        if box is None or not is_interval:
            raise ValueError("`root` needs a start `x0` or, for one unknown, bounds=(low, high).")
        middle = box.lower / 2 + box.upper / 2
        start = [(box.lower if isinstance(recipe.method, IntervalMethod) else middle).reshape(())]

    if (count := equations.shapes.vector.size) != equations.size:
        which = "real unknowns that are not `fixed`" if unknowns.fixed else "real unknowns"
        raise ValueError(
            f"`fun` must return one equation for each of the {equations.size} {which}, but it "
            f"returns {count}. Use least_squares, hold the spare unknowns `fixed`, or give a "
            "complex function a complex start."
        )
    if options.sparsity is not None:
        if not isinstance(recipe.method, NewtonRaphson | Dogleg):
            raise ValueError("`sparsity` is for the methods 'newton' and 'dogleg'.")
        storage = read_storage(equations, start, options.sparsity)
        equations = replace(equations, chosen_storage=storage)
    return task(equations, start, recipe, options)


def _equations(function: Function, unknowns: Unknowns) -> Equations:
    if unknowns.fixed is None:
        return Equations(function, unknowns.bounds)
    if not is_known(unknowns.fixed.mask):
        raise TypeError(
            "`root` counts its free unknowns, so `fixed` cannot be traced. Close over it."
        )
    free, box = np.flatnonzero(~np.asarray(unknowns.fixed.mask)), unknowns.bounds
    if not free.size:
        raise ValueError("Every unknown is `fixed`, so there is nothing to solve for.")
    if box is not None:
        lower, upper = box.lower[free], box.upper[free]
        if not is_known(box, unknowns.start):  # A fixed value outside its bounds empties the box.
            is_empty = unknowns.fixed.box_at(unknowns.start_vector).is_empty
            upper = jnp.where(is_empty, jnp.nan, upper)
        box = Box(lower, upper)
    return PartlyFixed(function, box, start=unknowns.start, free=tuple(free.tolist()))


@entry_point(_prepare)
def root(
    fun: Callable[..., PyTree],
    x0: PyTree = None,
    args: PyTree = (),
    *,
    method: Method | str | None = None,
    bounds: PyTree = None,
    fixed: PyTree = None,
    sparsity: Any = None,
    tol: SupportsFloat | None = None,
    max_steps: SupportsIndex | None = None,
    max_seconds: SupportsFloat | None = None,
    rescue: bool = True,
    has_aux: bool = False,
    history: bool = False,
    callback: Callback | None = None,
    progress: bool = False,
) -> Result:
    """Solve `fun(x, *args) = 0`, and return a `Result` with the equations' `residuals`.

    Args:
        fun: It returns an array or a pytree, with a number for each unknown that is not fixed.
        x0: The start. With one unknown and finite bounds it can be left out.
        args: Further arguments for `fun`. Anything but a tuple is one argument.
        method: A name or a settings object. The default is "brent" for one unknown with finite
            bounds, and otherwise "newton", followed by other searches if that fails. A method
            that is named runs alone.
        bounds: `(low, high)` or a `Bounds`. `fun` is never evaluated outside them.
        fixed: The unknowns to hold at their start: names for a dict, or booleans shaped like x.
        sparsity: The Jacobian's pattern as a sparse or dense matrix, "auto" to detect it, "dense"
            or "matrix-free".
        tol: A bound on the largest residual. Left out, the solve runs to what the dtype allows.
        max_steps: The most accepted steps.
        max_seconds: The time after which to stop with the best point so far, compiling aside.
        rescue: Whether to examine a point that the quick test declines. Without that stage a
            transformed call compiles much sooner, and such a point is `STALLED`.
        has_aux: Whether `fun` returns `(residuals, aux)`.
        history: Whether to record every accepted step.
        callback: A function that receives each step, and returns True to stop the solve.
        progress: Whether to show a progress bar.

    Raises:
        TypeError: If an argument has the wrong type, or JAX cannot trace a function.
        ValueError: If an argument has a wrong shape or value, options cannot be combined, or the
            problem is too large. Numerical trouble raises nothing: see the result's `status`.

    Examples:
        >>> import jaxopt_course as jc
        >>> round(float(jc.root(lambda x: x**2 - 2, bounds=(0, 2)).x), 5)
        1.41421
    """
    return run(_prepare, locals())
