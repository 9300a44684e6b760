"""Every method behind one interface. A new entry in an entry point's table joins by itself.

Compiling takes nearly all of the suite's time. So tests share costs and vary their `args`, and
all the tests of one method run in the same worker.
"""

import functools
import os
import subprocess
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxopt_course as jc
from jaxopt_course.api import (
    fixed_point,
    least_squares,
    minimize,
    minimize_global,
    minimize_scalar,
    programs,
    root,
    solve_linear,
)

ROOT = Path(__file__).parents[1]


HANG = 1200  # Seconds after which a process is taken to hang.


def as_a_user(*arguments, cwd=ROOT):
    """What Python prints, in a process of its own with JAX's and the compiler's defaults."""
    settings = os.environ | {"XLA_FLAGS": os.environ["USERS_XLA_FLAGS"], "PYTHONPATH": str(ROOT)}
    command = [sys.executable, "-W", "error", *map(str, arguments)]
    ended = subprocess.run(
        command, cwd=cwd, env=settings, capture_output=True, encoding="utf-8", timeout=HANG
    )
    if ended.returncode:
        raise RuntimeError(f"The process ended with status {ended.returncode}:\n{ended.stderr}")
    return ended.stdout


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

    def reciprocal(self, x0, a, b, by_hand=False, **options):
        """A problem of this method's kind whose answer is 1/ab. b is closed over if it can be."""

        def residual(x, a):
            return jnp.sinh(a * b * x - 1)

        def cost(x, a):
            return residual(x, a) ** 2

        constraints = {
            "l-bfgs-b": {"bounds": (0, 2)},
            "proximal-gradient": {"projection": lambda x: jnp.clip(x, 0, 2)},
            "equality-newton": {"eq": residual},
            "interior-point": {"ineq": lambda x, a: x + a, "bounds": (0, 2)},
        }
        arguments, settings = {
            jc.minimize: ((cost, x0, (a,)), constraints.get(self.name, {})),
            jc.minimize_global: ((cost, (0, 2), (a,)), {}),
            jc.linprog: (([-1.0], [[a]], [1 / b]), {}),
            jc.quadprog: (([[1.0]], [-9.0], [[a]], [1 / b]), {}),
            jc.least_squares: ((residual, x0, (a,)), {}),
            jc.minimize_scalar: ((cost, x0, (a,)), {"bounds": (0, 2)}),
            jc.root: ((residual, x0, (a,)), {"bounds": (0, 2)}),
            jc.fixed_point: ((lambda x, a: x - jnp.tanh(a * b * x - 1) / 4, x0, (a,)), {}),
            jc.solve_linear: ((lambda x: a * (b * x), 1.0, x0), {}),
        }[self.entry]
        entry = functools.partial(jc.start, self.entry) if by_hand else self.entry
        return entry(*arguments, method=self.method, **settings, **options)

    def minimize(self, fun, x0, args=(), **options):
        return jc.minimize(fun, x0, args, method=self.method, **options)


_WITH_CONSTRAINTS = ("l-bfgs-b", "equality-newton", "interior-point", "proximal-gradient")
MINIMISERS = [Solver(n, jc.minimize, n) for n in minimize.METHODS if n not in _WITH_CONSTRAINTS]
CONSTRAINED = [Solver(name, jc.minimize, name) for name in _WITH_CONSTRAINTS]
GLOBAL = [Solver(name, jc.minimize_global, name) for name in minimize_global.METHODS]
LINPROG = [Solver(f"linprog-{name}", jc.linprog, name) for name in programs.LINEAR_METHODS]
QUADPROG = [Solver(f"quadprog-{name}", jc.quadprog, name) for name in programs.QUADRATIC_METHODS]
FITTERS = [Solver(name, jc.least_squares, name) for name in least_squares.METHODS if name != "lm"]
ADAM = Solver("adam", jc.minimize, optax.adam(0.05))
SCALAR = [Solver(f"scalar-{name}", jc.minimize_scalar, name) for name in minimize_scalar.METHODS]
ROOTS = [Solver(f"root-{name}", jc.root, name) for name in root.METHODS]
FIXED = [Solver(f"fixed-{name}", jc.fixed_point, name) for name in fixed_point.METHODS]
LINEAR = [Solver(f"linear-{name}", jc.solve_linear, name) for name in solve_linear.METHODS]
NATIVE = MINIMISERS + FITTERS
EVERY = [*NATIVE, ADAM]
ALL = [*EVERY, *SCALAR, *ROOTS, *FIXED, *LINEAR, *CONSTRAINED, *LINPROG, *QUADPROG, *GLOBAL]


def named(*names):
    solvers = {solver.name: solver for solver in ALL}
    return [solvers[name] for name in names]


# For what the core does alike for all: a method for each way of taking derivatives of the cost,
# and one for each criterion.
SAMPLE = named("bfgs", "newton-cg", "levenberg-marquardt", "nelder-mead")
BOUNDED = named("l-bfgs-b", "newton", "nelder-mead", "interior-point") + FITTERS
FRAMES = named("bfgs", "adam", "nelder-mead", "scalar-golden", "root-bisection", "linear-cg")


def each(solvers, usually=None):
    """Those that are not named in `usually` run only with `-m thorough`."""

    def case(solver):
        marks = [pytest.mark.xdist_group(solver.name)]
        marks += [pytest.mark.thorough] * (usually is not None and solver.name not in usually)
        return pytest.param(solver, id=solver.name, marks=marks)

    return pytest.mark.parametrize("solver", list(map(case, solvers)))


def thorough(*values):
    """A case that runs only with `-m thorough`."""
    # As a decorator it would hide the test from pytest.
    assert not getattr(values[0], "__name__", "").startswith("test_"), "Use pytest.mark.thorough."
    return pytest.param(*values, marks=pytest.mark.thorough)


def both_precisions(usually):
    """The other runs only with `-m thorough`."""
    other = np.float32 if usually is np.float64 else np.float64
    return pytest.mark.parametrize("dtype", [usually, thorough(other)])


def pick(functions, index, x):
    """One of several functions. It compiles far faster than `lax.switch`."""
    outputs = (
        jnp.where(index == k, f(jnp.where(index == k, x, 1)), 0) for k, f in enumerate(functions)
    )
    return sum(outputs)


def status(result):
    return jc.Status(int(result.status))


def use_threads(monkeypatch, count):
    """Have the library see this many cores."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(count), raising=False)
