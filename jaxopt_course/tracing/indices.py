"""Finding a constant index that lies outside its array, which JAX would silently clamp."""

from typing import Any

from jax.extend import core

from jaxopt_course.tracing.jaxprs import equations


def require_indices_in_range(jaxpr: Any) -> None:
    """Without this, a start that is too short would solve another problem, and succeed.

    JAX traces such an `x[i]` as a choice between i and i + n, followed by a dynamic slice.
    """
    signs, indices = set(), {}
    for equation in equations(jaxpr):
        name, inputs = equation.primitive.name, equation.invars
        is_constant = [isinstance(value, core.Literal) for value in inputs]
        if name == "lt" and all(is_constant):
            signs.add(id(equation.outvars[0]))
        elif name == "select_n" and id(inputs[0]) in signs and is_constant[1]:
            indices[id(equation.outvars[0])] = inputs[1].val
        elif name == "dynamic_slice":
            shape = inputs[0].aval.shape
            lengths = zip(inputs[1:], shape, equation.params["slice_sizes"], strict=True)
            for start, size, taken in lengths:
                index = indices.get(id(start))
                if index is not None and taken == 1 and not -size <= index < size:
                    raise IndexError(
                        f"The function uses index {int(index)} on an axis of length {size}, in an "
                        f"array of shape {shape}. Does the start have a value for every unknown?"
                    )
