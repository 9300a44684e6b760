"""`root`: a solution of as many equations as unknowns."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from jaxopt_course.api.bounds import flatten, from_sides, is_known, require_finite
from jaxopt_course.api.call import Options, bind, choose, entry_point, scalar_start, task
from jaxopt_course.api.patterns import Derivative
from jaxopt_course.api.sparsity import (
    colouring_for,
    output_products,
    remembered,
    require_extra,
    require_reverse_mode,
)
from jaxopt_course.core.method import Criterion, Method
from jaxopt_course.core.settings import require_choice
from jaxopt_course.engine.monitor import Callback
from jaxopt_course.engine.task import Task
from jaxopt_course.linalg.sparse.square import Square
from jaxopt_course.roots.bisection import Bisection
from jaxopt_course.roots.brent import Brent
from jaxopt_course.roots.broyden import Broyden
from jaxopt_course.roots.dogleg import Dogleg
from jaxopt_course.roots.equations import Equations
from jaxopt_course.roots.interval import IntervalMethod
from jaxopt_course.roots.newton import NewtonRaphson
from jaxopt_course.roots.secant import Secant
from jaxopt_course.tracing.flatten import PyTree
from jaxopt_course.verdict.root import Vanishing
from jaxopt_course.verdict.root_rescue import SignChangeIfClosed, WithFallbacks

METHODS: dict[str, Callable[[], Method]] = {
    "newton": NewtonRaphson,
    "dogleg": Dogleg,
    "broyden": Broyden,
    "secant": Secant,
    "bisection": Bisection,
    "brent": Brent,
}


@entry_point
def root(
    fun: Callable[..., Any],
    x0: PyTree = None,
    args: Any = (),
    *,
    method: Any = None,
    bounds: Any = None,
    sparsity: Any = None,
    tol: Any = None,
    max_steps: Any = None,
    has_aux: bool = False,
    history: bool = False,
    callback: Callback | None = None,
    progress: bool = False,
) -> Task:
    """Solve `fun(x, *args) = 0`, and return a `Result` with the equations' `residuals`.

    Args:
        fun: It returns an array or a pytree, with as many numbers as x has.
        x0: The start. With one unknown and finite bounds it can be left out.
        args: Further arguments for `fun`. Anything but a tuple is one argument.
        method: A name or a settings object. The default is "brent" for one unknown with finite
            bounds, and otherwise "newton", followed by other searches if that fails. A method
            that is named runs alone.
        bounds: `(low, high)` or a `Bounds`. `fun` is never evaluated outside them.
        sparsity: The Jacobian's pattern as a sparse or dense matrix, or "auto" to detect it.
        tol: A bound on the largest residual. Left out, the solve runs to what the dtype allows.
        max_steps: The most accepted steps.
        has_aux: Whether `fun` returns `(residuals, aux)`.
        history: Whether to record every accepted step.
        callback: A function that receives each step, and returns True to stop the solve.
        progress: Whether to show a progress bar.

    Example:
        >>> import jaxopt_course as jc
        >>> round(float(jc.root(lambda x: x**2 - 2, bounds=(0, 2)).x), 5)
        1.41421
    """
    bounds = from_sides(bounds)
    layout, start = scalar_start(x0, bounds)
    box = flatten(bounds, layout)
    is_interval = box is not None and layout.size == 1
    if box is not None:
        is_interval &= all(np.isfinite(side).all() for side in box if is_known(side))
    criterion: Criterion | None = None
    if method is None and not is_interval:
        criterion = WithFallbacks()
    elif method is None and x0 is not None and not is_known(bounds):
        criterion = SignChangeIfClosed()
    method = choose(
        ("brent" if is_interval else "newton") if method is None else method, METHODS, "root"
    )
    if box is not None and isinstance(method, IntervalMethod):
        require_finite(box, f"The method {type(method).__name__.lower()!r}")
    if x0 is None:
        if box is None or not is_interval:
            raise ValueError("`root` needs a start `x0` or, for one unknown, bounds=(low, high).")
        middle = box.lower / 2 + box.upper / 2
        start = [(box.lower if isinstance(method, IntervalMethod) else middle).reshape(())]

    equations = bind(Equations, fun, "fun", layout, args, has_aux).with_bounds(box)
    count = equations.traced.program.outputs[0].size
    if count != layout.size:
        raise ValueError(
            f"`fun` must return one equation for each of the {layout.size} real unknowns, but it "
            f"returns {count}. Use least_squares, or a complex start for a complex function."
        )
    if sparsity is not None:
        equations = replace(equations, sparse=_square(equations, method, start, sparsity))
    options = Options(tol, max_steps, history, callback, progress)
    return task(equations, start, method, criterion or Vanishing(method.descends), options)


def _square(equations: Equations, method: Method, start: list[Any], sparsity: Any) -> Square | None:
    """None if the Jacobian turns out not to be sparse."""
    if not isinstance(method, NewtonRaphson | Dogleg):
        raise ValueError("`sparsity` is for the methods 'newton' and 'dogleg'.")
    if isinstance(sparsity, str):
        require_choice("sparsity", sparsity, ["auto"])
        sparsity = None
    require_extra("`sparsity`")
    require_reverse_mode(equations)
    jacobian = Derivative(output_products, equations.size, "real equation")
    colouring = colouring_for(equations, jacobian, start, sparsity)
    return None if colouring is None else remembered((Square, colouring), lambda: Square(colouring))
