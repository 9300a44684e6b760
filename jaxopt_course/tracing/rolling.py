"""Running a program of many small leaves as a few operations on arrays.

A Python loop over a pytree repeats the same operations for each leaf, and a solve would compile all
of them several times. Here the like operations at one depth become a single `vmap`, and a long
chain of additions becomes one sum. The values are the same, up to the order of that sum.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, groupby
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from jaxopt_course.tracing.equality import Identity
from jaxopt_course.tracing.flatten import Layout
from jaxopt_course.tracing.jaxprs import alone, equations, names

# A start is rolled up if it has this many leaves of at most that many entries.
MANY_LEAVES, LARGEST_LEAF = 32, 64
# This many like operations are worth a `vmap`, unless they handle more entries than that in all.
FEWEST, MOST_ENTRIES = 8, 2**20
# Under `vmap` these would take both branches, or the trips of the slowest.
_BRANCHING = names("cond while")


@dataclass(frozen=True, eq=False)
class _Table:
    array: Array

    @cached_property
    def rows(self) -> Sequence[Array]:
        return jnp.unstack(self.array)


class _Row(NamedTuple):
    """A value that exists only as a row of an array, until something needs it alone."""

    table: _Table
    place: int


class _Job(NamedTuple):
    equation: Any
    operands: list[Any]
    is_sum: bool  # If so, it stands for a chain of additions, and its operands are all the terms.


def has_many_leaves(layout: Layout) -> bool:
    return len(layout.shapes) >= MANY_LEAVES and len(_small_leaves(layout)) >= MANY_LEAVES


def rolled(jaxpr: Any, before: list[Any], layout: Layout, x: Array, after: list[Any]) -> list[Any]:
    """The outputs of a program whose inputs are the leaves of x, between those others."""
    known = dict(zip(jaxpr.invars, [*before, *_leaves(layout, x), *after], strict=True))

    def read(atom: Any) -> Any:
        return atom if isinstance(atom, core.Literal) else known[atom]

    for group in _like_jobs(jaxpr):
        operands = [list(map(read, job.operands)) for job in group]
        results = None
        if len(group) >= FEWEST and _is_light(group):
            with suppress(NotImplementedError):  # The operation has no rule for `vmap`.
                results = _together(jaxpr, group[0], operands)
        results = results or [_run(jaxpr, *pair) for pair in zip(group, operands, strict=True)]
        for job, outputs in zip(group, results, strict=True):
            known |= zip(job.equation.outvars, outputs, strict=True)
    return [_single(read(atom)) for atom in jaxpr.outvars]


def _small_leaves(layout: Layout) -> list[int]:
    kinds = enumerate(zip(layout.shapes, layout.dtypes, strict=True))
    return [i for i, (s, dtype) in kinds if 0 < math.prod(s) <= LARGEST_LEAF and dtype.kind == "f"]


def _leaves(layout: Layout, x: Array) -> list[Any]:
    """The small ones of each shape are the rows of one table."""
    starts, kinds, found = np.array(layout.starts), defaultdict(list), dict[int, Any]()
    for i in _small_leaves(layout):
        kinds[layout.shapes[i], layout.dtypes[i]].append(i)
    for (shape, dtype), members in kinds.items():
        places = np.add.outer(starts[members], np.arange(math.prod(shape))).ravel()
        table = _Table(_taken(x, places).astype(dtype).reshape(-1, *shape))
        found |= {i: _Row(table, place) for place, i in enumerate(members)}
    return [found.get(i) or layout.leaf(x, i) for i in range(len(layout.shapes))]


def _like_jobs(jaxpr: Any) -> list[list[_Job]]:
    """In an order in which they can run. Those of a group do not depend on one another."""
    depths: dict[Any, int] = {}
    groups: dict[tuple[int, Hashable], list[_Job]] = defaultdict(list)
    deepest = 0
    for job in _jobs(jaxpr):
        equation, variables = job.equation, (v for v in job.operands if isinstance(v, core.Var))
        depth = 1 + max((depths.get(v, 0) for v in variables), default=0)
        depth = deepest + 1 if equation.effects else depth  # These keep their order.
        depths |= dict.fromkeys(equation.outvars, depth)
        deepest = max(deepest, depth)
        groups[depth, _kind(job)].append(job)
    return [groups[key] for key in sorted(groups, key=lambda key: key[0])]


def _jobs(jaxpr: Any) -> list[_Job]:
    """An addition takes over the terms of an earlier one that nothing else reads.

    A short chain gains nothing by that, and stays as the user grouped it.
    """
    atoms = [*(atom for equation in jaxpr.eqns for atom in equation.invars), *jaxpr.outvars]
    readers = Counter(atom for atom in atoms if isinstance(atom, core.Var))
    chains: dict[Any, list[int]] = {}  # The places of a sum's additions, by its result.
    for place, equation in enumerate(jaxpr.eqns):
        if equation.primitive.name == "add" and len({a.aval.shape for a in equation.invars}) == 1:
            partial = (a for a in equation.invars if isinstance(a, core.Var) and readers[a] == 1)
            *shorter, longest = sorted([[], *(chains.pop(a, []) for a in partial)], key=len)
            longest += [*chain(*shorter), place]
            chains[equation.outvars[0]] = longest
    jobs = {i: _Job(e, list(e.invars), False) for i, e in enumerate(jaxpr.eqns)}
    for places in chains.values():
        if len(places) + 1 >= FEWEST:
            additions = [jobs.pop(place).equation for place in places]
            inner = {addition.outvars[0] for addition in additions}
            operands = (atom for addition in additions for atom in addition.invars)
            terms = [
                atom for atom in operands if isinstance(atom, core.Literal) or atom not in inner
            ]
            jobs[places[-1]] = _Job(additions[-1], terms, True)
    return [jobs[place] for place in sorted(jobs)]


def _kind(job: _Job) -> Hashable:
    equation = job.equation
    inner = [e for body in core.jaxprs_in_params(equation.params) for e in equations(body)]
    found = {e.primitive.name for e in [equation, *inner]}
    if equation.effects or found & _BRANCHING or any("callback" in name for name in found):
        return Identity(equation)
    settings = tuple((k, _hashable(v)) for k, v in equation.params.items())
    return equation.primitive, settings, tuple(atom.aval for atom in job.operands)


def _is_light(group: list[_Job]) -> bool:
    """XLA can fuse separate operations on long arrays, and never store their results."""
    atoms = [*group[0].operands, *group[0].equation.outvars]
    return len(group) * sum(atom.aval.size for atom in atoms) <= MOST_ENTRIES


def _hashable(value: Any) -> Hashable:
    try:
        hash(value)
    except TypeError:
        return Identity(value)
    return value


def _run(parent: Any, job: _Job, operands: list[Any]) -> list[Any]:
    equation = job.equation
    if job.is_sum and _is_light([job]):
        return [jnp.sum(_stacked(operands), axis=0, dtype=equation.outvars[0].aval.dtype)]
    is_join = equation.primitive.name == "stack" and equation.params["axis"] == 0
    if is_join and len(operands) >= FEWEST:
        return [_stacked(operands)]
    values = list(map(_single, operands))
    if job.is_sum:
        return [sum(values[1:], jnp.asarray(values[0], equation.outvars[0].aval.dtype))]
    return jax.core.eval_jaxpr(alone(parent, equation), [], *values)


def _together(parent: Any, job: _Job, operands: list[list[Any]]) -> list[list[Any]]:
    columns = list(zip(*operands, strict=True))
    axes = [None if all(v is column[0] for v in column) else 0 for column in columns]
    inputs = [
        _single(c[0]) if a is None else _stacked(c) for c, a in zip(columns, axes, strict=True)
    ]
    run = jax.vmap(lambda *values: _run(parent, job, list(values)), axes, axis_size=len(operands))
    tables = list(map(_Table, run(*inputs)))
    return [[_Row(table, place) for table in tables] for place in range(len(operands))]


def _single(value: Any) -> Any:
    if isinstance(value, _Row):
        return value.table.rows[value.place]
    return value.val if isinstance(value, core.Literal) else value


def _stacked(values: Sequence[Any]) -> Array:
    """The rows of each table are taken together, and then put in order."""

    def source(i: int) -> int:
        value = values[i]
        return (
            tables[value.table] if isinstance(value, _Row) else -isinstance(value, core.Literal) - 1
        )

    tables = {
        t: k for k, t in enumerate(dict.fromkeys(v.table for v in values if isinstance(v, _Row)))
    }
    order, parts = sorted(range(len(values)), key=source), []
    for _, members in groupby(order, source):
        first, *_ = own = [values[i] for i in members]
        if isinstance(first, _Row):
            parts.append(_taken(first.table.array, np.array([row.place for row in own])))
        elif isinstance(first, core.Literal):
            parts.append(jnp.asarray(np.array([v.val for v in own], own[0].aval.dtype)))
        else:
            parts.append(jnp.stack(own))
    return _taken(jnp.concatenate(parts), np.argsort(order))


def _taken(array: Array, places: np.ndarray) -> Array:
    """A slice is quicker than a gather, and so is its derivative."""
    is_run = np.array_equal(places, places[0] + np.arange(len(places)))
    return array[places[0] : places[-1] + 1] if is_run else array[places]
