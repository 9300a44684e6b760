"""`penalty=` and `projection=`: checking them, and joining them to the cost."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_course.api.bounds import is_known
from jaxopt_course.api.call import require_function
from jaxopt_course.core.bounds import Box
from jaxopt_course.core.method import Method
from jaxopt_course.core.settings import spelling_of
from jaxopt_course.nonsmooth.composite import Composite
from jaxopt_course.nonsmooth.penalties import NuclearNorm, Penalty, Weighted
from jaxopt_course.nonsmooth.proximal_gradient import ProximalGradient
from jaxopt_course.tracing.flatten import Layout, PyTree, as_arrays, as_vector
from jaxopt_course.tracing.traced import trace

Kind = TypeVar("Kind", bound=Composite)


def is_proximal(method: Any) -> bool:
    return isinstance(method, str) and spelling_of(method) == "proximal-gradient"


def choose_proximal(method: Any) -> Method:
    if method is not None and not is_proximal(method):
        raise ValueError(
            f"The method {method!r} cannot take a `penalty` or a `projection`. Leave `method` "
            "out, or use 'proximal-gradient'."
        )
    return ProximalGradient()


def require_no_errors(errors: bool) -> None:
    if errors:
        raise ValueError(
            "With a `penalty` or a `projection`, the curvature gives no `errors`. Fit again "
            "without it, and with the unknowns that it set to zero `fixed`."
        )


def with_term(cost: Kind, penalty: Any, projection: Any, box: Box | None) -> Kind:
    """The cost, which has no bounds yet, with its term and its bounds."""
    layout = cost.layout
    if penalty is not None and projection is not None:
        raise ValueError(
            "Give a `penalty` or a `projection`, not both: their maps do not compose in general. "
            "If you know the joint map, pass jc.Penalty(value, prox)."
        )
    function: Callable[..., Any]
    args: tuple[Any, Any]
    if isinstance(penalty, Weighted):
        function, args = _weighted, (jax.tree.map(lambda _: 0, penalty), _weights(penalty, layout))
    elif isinstance(penalty, Penalty):
        require_function("value", penalty.value)
        require_function("prox", penalty.prox)
        function, args = _own, (penalty.value, penalty.prox)
    elif penalty is not None:
        raise TypeError(
            "`penalty` must be jc.L1(weight), jc.ElasticNet(l1, l2), jc.GroupL1(weight), "
            f"jc.NuclearNorm(weight) or jc.Penalty(value, prox), not {penalty!r}."
        )
    else:
        if projection is not None:
            require_function("projection", projection)
        function, args = _own, (lambda _: 0.0, lambda x, _: (projection or (lambda x: x))(x))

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
    term, data = trace(_mapped, both, (function, is_separable, *args), False, _adapt)
    joined = replace(cost, data=[*cost.data, *data], term=term, is_separable=is_separable)
    return joined.with_bounds(box)


def _mapped(both: Any, function: Callable[..., Any], is_separable: bool, *args: Any) -> Any:
    (x, steps), layout = both, Layout.of(both[0], "x")[0]
    own = layout.unflatten(steps) if is_separable else jax.tree.map(lambda _: steps[0], x)
    value, image = function(x, own, *args)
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


def _adapt(output: Any) -> tuple[Any, dict[str, Any]]:
    return as_vector(output[0], "prox")[0], {"penalty": output[1]}


def _own(x: PyTree, steps: PyTree, value: Callable[..., Any], prox: Callable[..., Any]) -> Any:
    return value(x), prox(x, jax.tree.leaves(steps)[0])


def _weighted(x: PyTree, steps: PyTree, kind: Weighted, weights: list[list[Any]]) -> Any:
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
    found = []
    for name in penalty.weight_names:
        label = f"The `{name}` of {type(penalty).__name__}"
        given, leaves = Layout.of(getattr(penalty, name), name)
        places = layout.structure.unflatten(range(len(layout.shapes)))
        try:
            parts = given.structure.flatten_up_to(places)
        except ValueError:
            raise ValueError(
                f"{label} must be a number, or have the structure of x or of its outer levels. x "
                f"has the shapes {jax.tree.map(jnp.shape, layout.placeholder)}."
            ) from None
        own = [w for w, part in zip(leaves, parts, strict=True) for _ in jax.tree.leaves(part)]
        for weight, shape, dtype in zip(own, layout.shapes, layout.dtypes, strict=True):
            _check(label, weight, penalty.weight_shape(shape))
            is_matrix = len(shape) == 2 and dtype.kind == "f"
            is_unused = is_known(weight) and not np.any(weight)
            if isinstance(penalty, NuclearNorm) and not (is_matrix or is_unused):
                raise ValueError(
                    f"{label} must be 0 for the leaf of shape {shape}: no real matrix."
                )
        found.append(own)
    return found


def _check(label: str, weight: Any, shape: tuple[int, ...]) -> None:
    sizes = zip(jnp.shape(weight)[::-1], shape[::-1], strict=False)
    if jnp.ndim(weight) > len(shape) or any(own not in (1, wanted) for own, wanted in sizes):
        raise ValueError(f"{label} has shape {jnp.shape(weight)}, which does not fit {shape}.")
    if jnp.iscomplexobj(weight) or (
        is_known(weight) and not np.all(np.isfinite(weight) & (np.asarray(weight) >= 0))
    ):
        raise ValueError(f"{label} must be finite and not negative, but it is {weight}.")
