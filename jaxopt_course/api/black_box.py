"""`black_box`: any Python function as a cost, a model, residuals or constraints."""

from collections.abc import Callable
from typing import Any

from jaxopt_course.api.options import require_function
from jaxopt_course.differences.black_box import BlackBox


def black_box(fun: Callable[..., Any]) -> Callable[..., Any]:
    """A stand-in for `fun` that every solver takes, also under `jit` and `vmap`.

    `fun` runs on the host, in one thread at a time, and its derivatives come from differences in
    float64. A solve keeps those within its bounds, and counts every call in `nfev`.

    Args:
        fun: Any function, written with NumPy, SciPy or a simulator, say. Its arrays and floats
            arrive in NumPy's float64, and other arguments as they are. It returns numbers or
            arrays, of the same shapes on every call.

    Raises:
        TypeError: If `fun` is not a function.

    Examples:
        >>> import math
        >>> import jaxopt_course as jc
        >>> round(float(jc.minimize(jc.black_box(math.gamma), 2.0, bounds=(0.5, 3)).x), 4)
        1.4616
    """
    require_function("fun", fun)
    return fun if isinstance(fun, BlackBox) else BlackBox(fun)
