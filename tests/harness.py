"""Every method behind one interface. A new entry in an entry point's table joins by itself.

Compiling takes nearly all of the suite's time. So tests share costs and vary their `args`, and
all the tests of one method run in the same worker.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import optax
import pytest

import jaxopt_course as jc
from jaxopt_course.api import least_squares, minimize


@dataclass
class HalfSquares:
    """The cost for some residuals. Like any mutable dataclass it is unhashable."""

    residuals: Callable
    has_aux: bool

    def __call__(self, *arguments):
        output = self.residuals(*arguments)
        residuals, aux = output if self.has_aux else (output, None)
        cost = sum(jnp.sum((r * jnp.conj(r)).real) for r in jax.tree.leaves(residuals)) / 2
        return (cost, aux) if self.has_aux else cost


@dataclass(frozen=True)
class Solver:
    name: str
    entry: Callable
    method: Any

    def _cost(self, residuals, options):
        if self.entry is jc.least_squares:
            return residuals
        return HalfSquares(residuals, options.get("has_aux", False))

    def fit(self, residuals, x0, args=(), **options):
        """Minimise half the sum of squares, through whichever entry point has the method."""
        return self.entry(self._cost(residuals, options), x0, args, method=self.method, **options)

    def start(self, residuals, x0, args=(), **options):
        cost = self._cost(residuals, options)
        return jc.start(self.entry, cost, x0, args, method=self.method, **options)

    def minimize(self, fun, x0, args=(), **options):
        return jc.minimize(fun, x0, args, method=self.method, **options)


MINIMISERS = [Solver(name, jc.minimize, name) for name in minimize.METHODS]
FITTERS = [Solver(name, jc.least_squares, name) for name in least_squares.METHODS if name != "lm"]
ADAM = Solver("adam", jc.minimize, optax.adam(0.05))
NATIVE = MINIMISERS + FITTERS
EVERY = [*NATIVE, ADAM]


def each(solvers):
    cases = [pytest.param(s, id=s.name, marks=pytest.mark.xdist_group(s.name)) for s in solvers]
    return pytest.mark.parametrize("solver", cases)


def status(result):
    return jc.Status(int(result.status))
