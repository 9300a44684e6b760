"""Any combination of options is solved rightly under any transform, or is refused at once.

Every entry point gets the same linear fit. Its answer under any of the options is that of a small
quadratic program, which the reference finds by trying each set of active constraints.
"""

import inspect
import itertools
import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint

import jaxopt_course as jc
from tests.harness import thorough

T = np.linspace(-1, 1, 9)
A = np.stack([np.ones(9), T, T**2 - 0.4, np.sin(5 * T)], axis=1)
Y = A @ [2.0, 3.0, 4.0, 5.0] + 0.1 * np.cos(17 * T)
START, WEIGHT, AXES = np.array([1.0, 2.5, 1.0, 1.0]), 0.2, np.eye(4)
UPPER = np.array([1.9, 9, 9, 9])

# A row (a, b) stands for aᵀx = b or for aᵀx ≥ b. Each inequality is broken by the plain fit.
EQUALITIES = {"eq": ([1, 0, 1, 1], 10.0), "fixed": (AXES[1], START[1])}
INEQUALITIES = {
    "bounds": (-AXES[0], -UPPER[0]),
    "ineq": ([0, 0, 1, -1], -0.5),
    "constraints": ([0, -1, -1, 0], -6.0),
    "projection": (-AXES[3], -4.5),
}
OPTIONS = {
    "bounds": {"bounds": jc.Bounds(np.zeros(4), UPPER)},
    "fixed": {"fixed": [False, True, False, False]},
    "eq": {"eq": lambda x, *_: x[0] + x[2] + x[3] - 10},
    "ineq": {"ineq": lambda x, *_: x[2] - x[3] + 0.5},
    "constraints": {"constraints": LinearConstraint([[0, 1, 1, 0]], ub=6)},
    "penalty": {"penalty": jc.L1(WEIGHT)},
    "projection": {"projection": lambda x: x.at[3].min(4.5)},
    "loss": {"loss": jc.Huber(50.0)},  # No residual is so large.
    **{name: {"sparsity": name} for name in ("auto", "dense", "matrix-free")},
    **{name: {name: True} for name in ("errors", "has_aux", "history")},
    "tol": {"tol": 1e-7},
}
ROWS, TERMS = {"eq", "ineq", "constraints"}, {"penalty", "projection"}
FORMS = {"auto", "dense", "matrix-free"}
ENTRIES = ["minimize", "multistart", "least_squares", "curve_fit", "root", "minimize_global"]
TRANSFORMS = ["direct", "jit", "vmap", "grad", "start"]


def offered(entry):
    parameters = inspect.signature(getattr(jc, entry)).parameters
    return [name for name, option in OPTIONS.items() if option.keys() <= parameters.keys()]


def is_refused(entry, names):
    if names & TERMS:
        is_boxed = "projection" in names and names & {"bounds", "fixed", "penalty"}
        return bool(is_boxed or names & {*ROWS, *FORMS, "errors"})
    return "matrix-free" in names and bool(names & ROWS or entry in ("minimize", "multistart"))


def call(entry, names, y, by=lambda solve, *args, **options: solve(*args, **options)):
    options = {key: value for name in names for key, value in OPTIONS[name].items()}

    def with_aux(function):
        return (lambda *a: (function(*a), 7.0)) if "has_aux" in names else function

    def cost(x, y):
        return jnp.sum((A @ x - y) ** 2) / 2

    def equations(x, y):
        return (A.T @ (A @ x - y))[np.array([0, 2, 3]) if "fixed" in names else slice(None)]

    if entry == "minimize_global":
        options.setdefault("bounds", jc.Bounds(np.zeros(4), 9))
    arguments = {
        "minimize": (with_aux(cost), START, (y,)),
        "multistart": (with_aux(cost), np.stack([START, START + AXES[2]]), (y,)),
        "least_squares": (with_aux(lambda x, y: A @ x - y), START, (y,)),
        "curve_fit": (with_aux(lambda _, *p: A @ jnp.stack(p)), T, y, START),
        "root": (with_aux(equations), START, (y,)),
        "minimize_global": (with_aux(cost),),
    }[entry]
    extra = {"args": (y,)} if entry == "minimize_global" else {}
    return by(getattr(jc, entry), *arguments, **extra, **options)


def reference(names, y):
    """The answer, which is positive."""
    equalities = [EQUALITIES[name] for name in names & EQUALITIES.keys()]
    inequalities = [INEQUALITIES[name] for name in names & INEQUALITIES.keys()]
    slope = A.T @ y - WEIGHT * ("penalty" in names)
    for size in range(len(inequalities) + 1):
        for active in itertools.combinations(inequalities, size):
            held = [*equalities, *active]
            rows = np.reshape([a for a, _ in held], (-1, 4))
            matrix = np.block([[A.T @ A, -rows.T], [rows, np.zeros((len(rows),) * 2)]])
            found = np.linalg.solve(matrix, np.r_[slope, [b for _, b in held]])
            x, multipliers = found[:4], found[4 + len(equalities) :]
            if all(multipliers >= 0) and all(x @ a >= b - 1e-9 for a, b in inequalities):
                return x
    raise AssertionError("The reference found no answer.")


def stepped(solve, *args, **options):
    stepper = jc.start(solve, *args, **options)
    while not stepper.done:
        stepper = stepper.step()
    return stepper.result


def drawn(entry, seed):
    draw = random.Random(f"{entry} {seed}")
    while True:
        names = set(draw.sample(offered(entry), min(draw.randint(2, 5), len(offered(entry)))))
        transform = draw.choice(TRANSFORMS[: 4 if entry == "multistart" else 5])
        has_no_root = entry == "root" and "bounds" in names
        if len(names & FORMS) < 2 and not is_refused(entry, names) and not has_no_root:
            return thorough(entry, " ".join(sorted(names)), transform)


@pytest.mark.parametrize(
    ("entry", "names", "transform"),
    [
        ("multistart", "constraints dense errors fixed", "direct"),
        ("multistart", "penalty", "direct"),
        ("multistart", "projection", "direct"),
        ("least_squares", "constraints eq errors ineq", "direct"),
        ("curve_fit", "constraints dense eq ineq loss", "direct"),
        ("curve_fit", "fixed penalty", "direct"),
        ("curve_fit", "projection", "direct"),
        ("root", "fixed history", "direct"),
        ("minimize_global", "constraints eq ineq", "direct"),
        *(drawn(entry, seed) for entry in ENTRIES for seed in range(2)),
    ],
)
def test_a_combination_is_solved(entry, names, transform):
    names = set(names.split())
    x = reference(names, Y)
    if transform == "grad":

        def third(y):
            result = call(entry, names, y)
            return result.x[2], result

        slopes, result = jax.grad(third, has_aux=True)(Y)
        moved = [reference(names, Y + 1e-4 * axis)[2] for axis in np.eye(len(Y))]
        assert_allclose(slopes, (np.array(moved) - x[2]) / 1e-4, atol=1e-6)
    elif transform == "vmap":
        batch = jax.vmap(lambda y: call(entry, names, y))(np.stack([Y, Y + T / 10]))
        assert_allclose(batch.x[1], reference(names, Y + T / 10), atol=1e-5)
        result = jax.tree.map(lambda column: column[0], batch)
    elif transform == "jit":
        result = jax.jit(lambda y: call(entry, names, y))(Y)
    else:
        result = call(entry, names, Y, *[stepped] * (transform == "start"))

    assert result.success, result
    assert_allclose(result.x, x, atol=1e-5)
    squares = np.sum((A @ x - Y) ** 2)
    cost = 0 if entry == "root" else squares / 2 + WEIGHT * x.sum() * ("penalty" in names)
    assert_allclose(result.fun, cost, atol=1e-5)
    assert result.aux == (7 if "has_aux" in names else None)
    if "history" in names:
        assert_allclose(result.history.x[result.nit], x, atol=1e-5)
        assert np.isnan(result.history.x[result.nit + 1 :]).all()
    if is_fit := entry in ("least_squares", "curve_fit"):
        assert_allclose(result.residuals, A @ x - Y, atol=1e-5)
    if "errors" in names or (entry == "curve_fit" and not names & TERMS):
        rows = [EQUALITIES[name][0] for name in names & EQUALITIES.keys()]
        free = scipy.linalg.null_space(np.vstack([*rows, np.zeros(4)]))
        variance = squares / (len(Y) - free.shape[1]) if is_fit else 1
        covariance = variance * free @ np.linalg.inv(free.T @ A.T @ A @ free) @ free.T
        assert_allclose(result.covariance, covariance, atol=1e-5)
    else:
        assert result.covariance is None
    assert "CONVERGED" in repr(result)


@pytest.mark.parametrize("entry", ENTRIES)
def test_each_pair_of_options_is_taken_or_is_refused_before_anything_is_solved(entry):
    def prepared(solve, *args, **options):
        return solve.prepare(*args, **options)

    for names in map(set, itertools.combinations(set(offered(entry)) - {"auto"}, 2)):
        if is_refused(entry, names) and not names <= FORMS:
            with pytest.raises(ValueError, match=r"`(penalty|projection)`|sparsity='auto'"):
                call(entry, names, Y, prepared)
        elif not names <= FORMS:
            assert call(entry, names, Y, prepared).problem.layout.size == 4


def test_multistart_has_every_option_of_minimize():
    options = (inspect.signature(f).parameters.values() for f in (jc.minimize, jc.multistart))
    first, second = ([p for p in each if p.kind == p.KEYWORD_ONLY] for each in options)
    assert [p for p in first if p.name != "warm_start"] == [
        p for p in second if p.name != "group_by"
    ]


@pytest.mark.parametrize("name", [n for n in jc.__all__ if inspect.isfunction(getattr(jc, n))])
def test_a_function_says_what_it_returns_and_what_it_raises(name):
    function = getattr(jc, name)
    returned = inspect.signature(function).return_annotation
    assert "Raises:" in function.__doc__
    if hasattr(function, "prepare"):
        assert returned is jc.Result
    else:
        assert returned is not inspect.Signature.empty
