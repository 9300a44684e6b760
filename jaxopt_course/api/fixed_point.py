"""`fixed_point`: a point that a map leaves where it is."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, SupportsFloat, SupportsIndex

import jax
import jax.numpy as jnp

from jaxopt_course.api.call import entry_point, run, task
from jaxopt_course.api.options import Options
from jaxopt_course.api.recipes import Kind, Methods, read_method, recipe_for
from jaxopt_course.api.sources import source, split_aux
from jaxopt_course.core.method import Method
from jaxopt_course.core.result import Result
from jaxopt_course.engine.monitor import Callback
from jaxopt_course.engine.task import Task
from jaxopt_course.roots.anderson import Anderson
from jaxopt_course.roots.iteration import Iteration
from jaxopt_course.roots.mapping import Map
from jaxopt_course.tracing.flatten import Layout, PyTree, as_arrays, as_vector, require_numbers
from jaxopt_course.tracing.output import Output
from jaxopt_course.tracing.passive import Passive

METHODS: Methods = {"anderson": Anderson, "iteration": Iteration}


def _prepare(options: Options, fun: Any, x0: PyTree, args: PyTree) -> Task:
    layout, start = Layout.of_start(x0, "x0")
    recipe = recipe_for(Kind.FIXED_POINT, read_method(options.method, METHODS, "fixed_point"))
    mapping = source("fun", fun, args, AsImage(replace(layout, passive=None)), options.has_aux)
    if layout.passive:
        moved = functools.partial(_unknowns_of_image, fun, layout.passive, options.has_aux)
        mapping = mapping._replace(function=moved)
    return task(Map(mapping.traced(layout, start)), start, recipe, options)


def _unknowns_of_image(fun: Any, passive: Passive, has_aux: bool, *arguments: Any) -> PyTree:
    image, aux = split_aux(fun(*arguments), has_aux)
    return (passive.unknowns_of(image), aux) if has_aux else passive.unknowns_of(image)


@entry_point(_prepare)
def fixed_point(
    fun: Callable[..., PyTree],
    x0: PyTree,
    args: PyTree = (),
    *,
    method: Method | str | None = None,
    tol: SupportsFloat | None = None,
    max_steps: SupportsIndex | None = None,
    max_seconds: SupportsFloat | None = None,
    has_aux: bool = False,
    history: bool = False,
    callback: Callback | None = None,
    progress: bool = False,
) -> Result:
    """Solve `fun(x, *args) = x`, and return a `Result` whose `residuals` are `fun(x) - x`.

    Args:
        fun: It returns a pytree like x. JAX need not be able to differentiate it.
        x0: The start: a number, an array or a pytree.
        args: Further arguments for `fun`. Anything but a tuple is one argument.
        method: "anderson" (the default), or "iteration" for plain x ← fun(x).
        tol: A bound on the largest residual. Left out, the solve runs to what the dtype allows.
        max_steps: The most accepted steps.
        max_seconds: The time after which to stop with the best point so far, compiling aside.
        has_aux: Whether `fun` returns `(image, aux)`.
        history: Whether to record every accepted step.
        callback: A function that receives each step, and returns True to stop the solve.
        progress: Whether to show a progress bar.

    Raises:
        TypeError: If an argument has the wrong type, or JAX cannot trace a function.
        ValueError: If an argument has a wrong shape or value, options cannot be combined, or the
            problem is too large. Numerical trouble raises nothing: see the result's `status`.

    Examples:
        >>> import jaxopt_course as jc
        >>> round(float(jc.fixed_point(lambda x: 1 + 1 / x, 1.0).x), 5)
        1.61803
    """
    return run(_prepare, locals())


@dataclass(frozen=True)
class AsImage:
    layout: Layout

    def __call__(self, image: PyTree) -> Output:
        return Output(as_vector(_like_x(image, self.layout), "fun")[0])


def _like_x(image: PyTree, layout: Layout) -> PyTree:
    """The image, checked against x. A leaf may be real where that of x is complex."""
    if jax.tree_util.treedef_is_leaf(layout.structure) and type(image) is tuple:
        image = list(image)
    if jax.tree.structure(image) != layout.structure:
        image = as_arrays(image)
    leaves, structure = jax.tree.flatten(image)
    if structure != layout.structure or tuple(map(jnp.shape, leaves)) != layout.shapes:
        shapes = functools.partial(jax.tree.map, jnp.shape)
        raise ValueError(
            f"`fun` must return the structure and shapes of x, {shapes(layout.placeholder)}, but "
            f"it returns {shapes(image)}. If it returns (image, extras), pass has_aux=True."
        )
    require_numbers(leaves, "fun")
    pairs = list(zip(leaves, layout.dtypes, strict=True))
    if any(jnp.iscomplexobj(leaf) and dtype.kind != "c" for leaf, dtype in pairs):
        raise TypeError("`fun` returns complex numbers for a real x. Pass a complex `x0`.")
    return tuple(
        jnp.asarray(leaf) + 0j if dtype.kind == "c" else jnp.asarray(leaf) * 1.0
        for leaf, dtype in pairs
    )
