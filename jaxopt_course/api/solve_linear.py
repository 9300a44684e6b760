"""`solve_linear`: Ax = b for a symmetric positive semi-definite A."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, SupportsFloat, SupportsIndex

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_course.api.call import entry_point, run, task
from jaxopt_course.api.options import Options
from jaxopt_course.api.recipes import Kind, Methods, read_method, recipe_for
from jaxopt_course.api.sources import AsVector, Source
from jaxopt_course.core.method import Method
from jaxopt_course.core.result import Result
from jaxopt_course.engine.monitor import Callback
from jaxopt_course.engine.task import Task
from jaxopt_course.linear.conjugate_directions import ConjugateDirections
from jaxopt_course.linear.conjugate_gradients import ConjugateGradients
from jaxopt_course.linear.steepest_descent import SteepestDescent
from jaxopt_course.linear.system import LinearSystem
from jaxopt_course.tracing.flatten import Layout, PyTree, as_arrays
from jaxopt_course.tracing.traced import Function

METHODS: Methods = {
    "steepest-descent": SteepestDescent,
    "conjugate-directions": ConjugateDirections,
    "cg": ConjugateGradients,
}


def _prepare(options: Options, A: Any, b: PyTree, x0: PyTree, preconditioner: Any) -> Task:
    recipe = recipe_for(Kind.SYSTEM, read_method(options.method, METHODS, "solve_linear"))
    layout, leaves = Layout.of(b, "b")
    A = _operator(A, "A", layout)
    if preconditioner is not None:
        preconditioner = _operator(preconditioner, "preconditioner", layout)
    if not callable(A):
        layout, leaves = _widened(layout, leaves, A.dtype)
    function, vector = _traced(A, "A", layout), layout.flatten(leaves)
    inverse = None if preconditioner is None else _traced(preconditioner, "preconditioner", layout)
    start = [jnp.zeros_like(vector)] if x0 is None else _start(x0, layout)
    return task(
        LinearSystem(function, b=vector, approximate_inverse=inverse), start, recipe, options
    )


@entry_point(_prepare)
def solve_linear(
    A: Any,
    b: PyTree,
    x0: PyTree = None,
    *,
    method: Method | str | None = None,
    preconditioner: Any = None,
    tol: SupportsFloat | None = None,
    max_steps: SupportsIndex | None = None,
    max_seconds: SupportsFloat | None = None,
    history: bool = False,
    callback: Callback | None = None,
    progress: bool = False,
) -> Result:
    """Solve Ax = b, and return a `Result` whose `residuals` are the true b − Ax.

    Args:
        A: Symmetric (or Hermitian) and positive semi-definite. A dense array, a JAX or SciPy
            sparse matrix, or a linear function from x to Ax.
        b: An array or, if `A` is a function, any pytree.
        x0: The start. The default is zero.
        method: "cg" (the default), "steepest-descent" or "conjugate-directions".
        preconditioner: An approximation to the inverse of A, in any of the forms of `A`.
        tol: A bound on the residual's Euclidean length. Left out, the solve runs to what the
            dtype allows.
        max_steps: The most steps.
        max_seconds: The time after which to stop with the best point so far, compiling aside.
        history: Whether to record every step.
        callback: A function that receives each step, and returns True to stop the solve.
        progress: Whether to show a progress bar.

    Raises:
        TypeError: If an argument has the wrong type, or JAX cannot trace a function.
        ValueError: If an argument has a wrong shape or value, options cannot be combined, or the
            problem is too large. Numerical trouble raises nothing: see the result's `status`.

    Examples:
        >>> import jaxopt_course as jc
        >>> result = jc.solve_linear([[6, 4], [4, 6]], [50, 50])
        >>> result.x.round(4).tolist(), int(result.nit)
        ([5.0, 5.0], 1)
    """
    return run(_prepare, locals())


def _traced(operator: Any, name: str, layout: Layout) -> Function:
    function = Source(_product, AsVector(name), data=(operator,)).traced(layout)
    if (size := function.traced.program.outputs.vector.size) != layout.size:
        raise ValueError(
            f"`{name}` must return {layout.size} real numbers, as `b` has, not {size}."
        )
    return function


def _product(v: PyTree, operator: Any) -> PyTree:
    if callable(operator):
        return _in_its_own_shape(lambda v: as_arrays(operator(v)), v)
    with jax.default_matmul_precision("highest"):
        return operator.astype(v.dtype) @ v


def _in_its_own_shape(function: Callable[[PyTree], PyTree], v: PyTree) -> PyTree:
    """`function(v)`, behind a branch that is taken unless v is NaN.

    XLA would otherwise merge the flattening into the function, and index a grid by division,
    which makes a stencil three times slower. JAX 0.10 ignores an optimisation barrier here.
    """
    leaves = jax.tree.leaves(v)
    if all(leaf.ndim < 2 for leaf in leaves):
        return function(v)
    first = jnp.sum(leaves[0][(slice(1),) * leaves[0].ndim])
    shapes = jax.eval_shape(function, v)
    undefined = jax.tree.map(lambda shape: jnp.full_like(shape, jnp.nan), shapes)
    return lax.cond(jnp.isnan(first), lambda _: undefined, function, v)


def _operator(matrix: Any, name: str, layout: Layout) -> Any:
    if callable(matrix):
        return matrix
    if hasattr(matrix, "tocoo"):
        from jax.experimental import sparse  # Here, because it is slow to import.

        matrix = sparse.BCOO.from_scipy_sparse(matrix)
    elif not hasattr(matrix, "nse"):
        if matrix is None or isinstance(matrix, str):
            raise TypeError(f"`{name}` must be a matrix or a function, not {matrix!r}.")
        matrix = jnp.asarray(matrix)
    elif not hasattr(matrix, "astype"):
        matrix = matrix.to_bcoo()
    is_array = jax.tree_util.treedef_is_leaf(layout.structure) and len(layout.shapes[0]) in (1, 2)
    if not is_array or matrix.shape != layout.shapes[0][:1] * 2:
        raise ValueError(
            f"`{name}` has shape {matrix.shape} and `b` has {', '.join(map(str, layout.shapes))}, "
            "but they must be (n, n) and (n,) or (n, k). For a pytree `b`, pass a function. For a "
            "matrix that is not square, use least_squares."
        )
    return matrix


def _widened(layout: Layout, leaves: list[Array], dtype: np.dtype) -> tuple[Layout, list[Array]]:
    """b, made complex if the matrix is."""
    if dtype.kind != "c":
        return layout, leaves
    wider = np.promote_types(layout.dtypes[0], np.complex64)
    return replace(layout, dtypes=(wider,)), [jnp.asarray(leaves[0], wider)]


def _start(x0: PyTree, layout: Layout) -> list[Any]:
    leaves, structure = jax.tree.flatten(as_arrays(x0))
    if (structure, tuple(leaf.shape for leaf in leaves)) != (layout.structure, layout.shapes):
        raise ValueError("`x0` must have the structure and the shape of `b`.")
    return [leaf.astype(dtype) for leaf, dtype in zip(leaves, layout.dtypes, strict=True)]
