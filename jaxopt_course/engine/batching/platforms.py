"""One function for a CPU and another for other devices, of which only the first is always traced.

`lax.platform_dependent` traces every branch. Batching a whole solve in lockstep takes as long as
tracing it twice, which a CPU would wait for in vain.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import mlir

from jaxopt_course.engine.compiled import with_usual_promotion


def by_platform(on_cpu: Callable[[Any], Any], elsewhere: Callable[[Any], Any], inputs: Any) -> Any:
    """Both must be pure functions of the inputs alone, with results of the same types."""
    leaves, structure = jax.tree.flatten(inputs)
    kinds = []  # The structure and the types of the first function's results.

    def first() -> Any:
        outputs, shape = jax.tree.flatten(on_cpu(inputs))
        kinds.append((shape, tuple(map(jax.typeof, outputs))))
        return jax.tree.unflatten(shape, outputs)

    def flat(*leaves: Any) -> list[Any]:
        return jax.tree.leaves(
            with_usual_promotion(elsewhere)(jax.tree.unflatten(structure, leaves))
        )

    def second() -> Any:
        if not kinds:
            return elsewhere(inputs)
        shape, types = kinds[0]
        return jax.tree.unflatten(shape, _deferred.bind(*leaves, function=flat, types=types))

    return lax.platform_dependent(cpu=first, default=second)


def _lower(context: Any, *operands: Any, function: Any, types: Any) -> Any:
    return mlir.lower_fun(function, multiple_results=True)(context, *operands)


# A call whose function is traced only if it is lowered.
_deferred = Primitive("deferred_call")
_deferred.multiple_results = True
_deferred.def_impl(lambda *operands, function, types: function(*operands))
_deferred.def_abstract_eval(lambda *operands, function, types: types)
mlir.register_lowering(_deferred, _lower)
