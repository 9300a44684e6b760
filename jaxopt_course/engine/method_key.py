"""Telling whether a method would compile to the same program as an earlier one."""

import dataclasses
from collections.abc import Hashable
from numbers import Number
from typing import Any

import jax
import jax.numpy as jnp

from jaxopt_course.core.method import Criterion, Method, Start, State
from jaxopt_course.core.problem import Problem
from jaxopt_course.core.status import Reason
from jaxopt_course.engine.compiled import with_usual_promotion
from jaxopt_course.tracing.equality import by_value, is_record
from jaxopt_course.tracing.signature import signature


def method_key(method: Method, problem: Problem, criterion: Criterion) -> Hashable | None:
    """None if it holds a traced value, such as a batched learning rate, which no cache may keep.

    The library's own methods are told apart by their settings. An optax optimiser or a user's
    method can read anything, as a cost can, so its first step is traced.
    """
    if (settings := _settings(method)) is not None:
        return settings

    def first_step(x: jax.Array, bound: Problem) -> State:
        start = Start(
            method.evaluate(bound, x), jnp.int32(Reason.RUNNING), criterion.init(bound, x)
        )
        return method.step(bound, method.first_state(bound, start), start.point)

    x = jax.ShapeDtypeStruct((problem.size,), problem.dtype)
    found = signature(jax.make_jaxpr(with_usual_promotion(first_step))(x, problem))
    is_traced = any(isinstance(array, jax.core.Tracer) for array in found.arrays)
    return None if is_traced else (found.whole, method.descends)


def _settings(value: Any) -> Hashable | None:
    if isinstance(value, Number | str | None):
        return by_value(value)
    if not is_record(value, "jaxopt_course"):
        return None
    fields = [_settings(getattr(value, field.name)) for field in dataclasses.fields(value)]
    return None if None in fields else (type(value), *fields)
