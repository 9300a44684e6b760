"""The random numbers of a problem, and the ways to pose it again.

A problem is stated in unknowns u of about one, and in the distance d = u − answer. The solver sees
x = offset + unit·u, rows and a cost in units of their own, and a constant added to the cost.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

UNKNOWNS, ROWS = 4, 9
# Units lie within this many powers of ten of one.
DECADES = 4
# In units of an unknown or of the cost. An offset costs about half of the dtype's digits.
OFFSETS = {"float32": 1e3, "float64": 1e7}
FAR = 100


class Instance(NamedTuple):
    """Each field is an array, so that a stack of instances is one too."""

    answer: Any
    start: Any
    curvature: Any  # It is definite, with a condition number of up to 100.
    mixing: Any  # It is square, with singular values from ½ to 2.
    design: Any  # It has a row for each datum, and such singular values too.
    rows: Any  # It is square, and such singular values remain without its first row and column.
    forces: Any  # One for each row of the design, from ½ to 2. They serve as multipliers.
    noise: Any  # One normal number for each of those rows.
    weights: Any  # The derivative of weights·u is the one that is checked.
    unit: Any
    offset: Any
    row_unit: Any
    cost_unit: Any
    cost_offset: Any

    def u(self, x: Any) -> Any:
        return (x - self.offset) / self.unit

    def x(self, u: Any) -> Any:
        return self.offset + self.unit * u


def draw(generator: np.random.Generator) -> Instance:
    n = UNKNOWNS

    def axes(rows: int, columns: int) -> np.ndarray:
        return np.linalg.qr(generator.normal(size=(rows, columns)))[0]

    def conditioned(rows: int, columns: int) -> np.ndarray:
        return axes(rows, columns) * generator.uniform(0.5, 2, columns) @ axes(columns, columns)

    answer = generator.uniform(0.5, 2, n) * generator.choice([-1, 1], n)
    principal, rows = axes(n, n), generator.uniform(-1, 1, (n, n))
    rows[1:, 1:] = conditioned(n - 1, n - 1)
    return Instance(
        answer=answer,
        start=answer + generator.normal(size=n),
        curvature=principal * 10 ** generator.uniform(-1, 1, n) @ principal.T,
        mixing=conditioned(n, n),
        design=conditioned(ROWS, n),
        rows=rows,
        forces=generator.uniform(0.5, 2, ROWS),
        noise=generator.normal(size=ROWS),
        weights=generator.normal(size=n),
        unit=np.ones(n),
        offset=np.zeros(n),
        row_unit=np.ones(ROWS),
        cost_unit=1.0,
        cost_offset=0.0,
    )


def _units(generator: np.random.Generator, *shape: int) -> Any:
    return 10 ** generator.uniform(-DECADES, DECADES, shape)


def _one_scale(p: Instance, generator: np.random.Generator, dtype: str) -> Instance:
    unit, row_unit, cost_unit = _units(generator, 3)
    return p._replace(unit=unit * p.unit, row_unit=row_unit * p.row_unit, cost_unit=cost_unit)


def _own_scales(p: Instance, generator: np.random.Generator, dtype: str) -> Instance:
    unit, row_unit = _units(generator, UNKNOWNS), _units(generator, ROWS)
    return p._replace(unit=unit, row_unit=row_unit, cost_unit=_units(generator))


def _offset_in_x(p: Instance, generator: np.random.Generator, dtype: str) -> Instance:
    return p._replace(offset=OFFSETS[dtype] * generator.uniform(-1, 1, UNKNOWNS))


def _offset_in_cost(p: Instance, generator: np.random.Generator, dtype: str) -> Instance:
    return p._replace(cost_offset=OFFSETS[dtype] * generator.uniform(-1, 1))


def _far_start(p: Instance, generator: np.random.Generator, dtype: str) -> Instance:
    return p._replace(start=p.answer + FAR * (p.start - p.answer))


def _zeros(p: Instance, generator: np.random.Generator, dtype: str) -> Instance:
    """From one component to all of them."""
    is_zero = generator.permutation(UNKNOWNS) <= generator.integers(UNKNOWNS)
    answer = np.where(is_zero, 0, p.answer)
    return p._replace(answer=answer, start=p.start - p.answer + answer)


POSES: dict[str, Callable[[Instance, np.random.Generator, str], Instance]] = {
    "as drawn": lambda p, generator, dtype: p,
    "one scale": _one_scale,
    "own scales": _own_scales,
    "offset in x": _offset_in_x,
    "offset in cost": _offset_in_cost,
    "far start": _far_start,
    "zeros": _zeros,
}


def posed(count: int, dtype: str, seed: int = 0) -> list[Instance]:
    """That many instances, each in every pose in turn. A larger count begins with the same ones."""
    generator, found = np.random.default_rng(seed), []
    for _ in range(count):
        drawn = draw(generator)
        found += [pose(drawn, generator, dtype) for pose in POSES.values()]
    return found
