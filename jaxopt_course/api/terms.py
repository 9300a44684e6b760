"""`penalty=` and `projection=`: checking them, and joining them to the cost."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_course.api.options import Options, require_function
from jaxopt_course.api.prefixes import Misfit, misfit, per_leaf
from jaxopt_course.core.bounds import Box
from jaxopt_course.nonsmooth.composite import Composite
from jaxopt_course.nonsmooth.penalties import NuclearNorm, Penalty, Weighted
from jaxopt_course.tracing.flatten import Layout, PyTree, as_arrays, as_vector, is_known
from jaxopt_course.tracing.output import Output
from jaxopt_course.tracing.traced import Function, trace

# From x, a step for each of its leaves and any weights, to the term's value and its proximal map.
Term = Callable[..., tuple[Any, PyTree]]


def with_term(cost: Function, box: Box | None, options: Options) -> Composite:
    layout, penalty, projection = cost.layout, options.penalty, options.projection
    if penalty is not None and projection is not None:
        raise ValueError(
            "Give a `penalty` or a `projection`, not both: their maps do not compose in general. "
            "If you know the joint map, pass jc.Penalty(value, prox)."
        )
    term: Term
    weights = []
    if isinstance(penalty, Weighted):
        term, weights = partial(_weighted, penalty), _weights(penalty, layout)
    elif isinstance(penalty, Penalty):
        require_function("value", penalty.value)
        require_function("prox", penalty.prox)
        term = partial(_own, penalty.value, penalty.prox)
    elif penalty is not None:
        raise TypeError(
            "`penalty` must be jc.L1(weight), jc.ElasticNet(l1, l2), jc.GroupL1(weight), "
            f"jc.NuclearNorm(weight) or jc.Penalty(value, prox), not {penalty!r}."
        )
    else:
        term = partial(_own, lambda _: 0.0, lambda x, _: (projection or (lambda x: x))(x))

    is_real = all(dtype.kind == "f" for dtype in layout.dtypes)
    is_separable = is_real and getattr(penalty, "is_separable", penalty is projection is None)
    if box is not None and not is_separable:
        raise ValueError(
            "`bounds` and `fixed` go with jc.L1 and jc.ElasticNet only, since other maps do not "
            "compose with a box. Put them into a `projection`, or into jc.Penalty(value, prox)."
        )
    steps = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
    leaves, structure = jax.tree.flatten((layout.placeholder, steps))
    both = Layout(structure, tuple(a.shape for a in leaves), tuple(a.dtype for a in leaves))
    function = trace(partial(_mapped, term, is_separable), both, tuple(weights), _adapt)
    return Composite(cost, box, term=function, is_separable=is_separable)


def _mapped(term: Term, is_separable: bool, both: PyTree, *weights: list[Any]) -> PyTree:
    (x, steps), layout = both, Layout.of(both[0], "x")[0]
    own = layout.unflatten(steps) if is_separable else jax.tree.map(lambda _: steps[0], x)
    value, image = term(x, own, *weights)
    if Layout.of(image, "the map's result")[0].shapes != layout.shapes or (
        jax.tree.structure(as_arrays(image)) != layout.structure
    ):
        raise ValueError(
            "A `projection` or a `prox` must return the structure and the shapes of x, which are "
            f"{jax.tree.map(jnp.shape, x)}, but it returned {jax.tree.map(jnp.shape, image)}."
        )
    if jnp.size(value) != 1:
        raise ValueError(f"A penalty's `value` must be one number, not shape {jnp.shape(value)}.")
    return image, jnp.reshape(value, ())


def _adapt(output: PyTree) -> Output:
    return Output(as_vector(output[0], "prox")[0], cost=output[1])


def _own(
    value: Callable[..., PyTree], prox: Callable[..., PyTree], x: PyTree, steps: PyTree
) -> Any:
    return value(x), prox(x, jax.tree.leaves(steps)[0])


def _weighted(kind: Weighted, x: PyTree, steps: PyTree, *weights: list[Any]) -> Any:
    leaves, structure = jax.tree.flatten(x)
    total, images = jnp.zeros((), leaves[0].real.dtype), []
    with jax.numpy_dtype_promotion("standard"):
        for leaf, step, *own in zip(leaves, jax.tree.leaves(steps), *weights, strict=True):
            own = [jnp.asarray(w, leaf.real.dtype) for w in own]
            own = [jnp.where(w >= 0, w, jnp.nan) for w in own]  # One that is traced is not checked.
            own = [jnp.broadcast_to(w, kind.weight_shape(leaf.shape)) for w in own]
            total += kind.value(leaf, *own)
            images.append(kind.prox(leaf, step.astype(leaf.real.dtype), *own))
    return total, jax.tree.unflatten(structure, images)


def _weights(penalty: Weighted, layout: Layout) -> list[list[Any]]:
    """For each of the penalty's weights, its value for each leaf of x."""
    found, shapes = [], list(map(penalty.weight_shape, layout.shapes))
    for name in penalty.weight_names:
        label = f"The `{name}` of {type(penalty).__name__}"
        if (given := getattr(penalty, name)) is None:
            raise ValueError(f"{label} is None. For no penalty, give it zero or leave it out.")
        try:
            own = per_leaf(given, layout, 0.0, shapes)
        except Misfit as error:
            advice = f"Give a number, or real weights in the structure of x, of shapes {shapes}."
            raise misfit(f"{label} does not fit", layout, error, advice) from error
        for weight, shape, dtype in zip(own, layout.shapes, layout.dtypes, strict=True):
            if is_known(weight) and not np.all(np.isfinite(weight) & (weight >= 0)):
                raise ValueError(f"{label} must be finite and not negative, but it is {weight}.")
            is_matrix = len(shape) == 2 and dtype.kind == "f"
            is_unused = is_known(weight) and not np.any(weight)
            if isinstance(penalty, NuclearNorm) and not (is_matrix or is_unused):
                raise ValueError(
                    f"{label} must be 0 for the leaf of shape {shape}: no real matrix."
                )
        found.append(own)
    return found
