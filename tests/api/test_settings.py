"""Each setting of a method or a loss has its effect. Only the part that shows it is compiled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_course as jc


def first_step(entry, function, x0, method, **options):
    _, start, problem, *_ = entry.prepare(function, x0, method=method, **options)
    x = problem.flatten(start)
    return jax.jit(lambda x: method.init(problem, method.evaluate(problem, x)).trial - x)(x)


@pytest.mark.parametrize(
    ("entry", "function", "method"),
    [
        (jc.minimize, jnp.cosh, lambda search: jc.SteepestDescent(line_search=search)),
        (jc.minimize, jnp.cosh, lambda search: jc.CG(line_search=search, beta="polak-ribiere")),
        (jc.minimize, jnp.cosh, lambda search: jc.Newton(line_search=search)),
        (jc.minimize, jnp.cosh, lambda search: jc.BFGS(line_search=search)),
        (jc.minimize, jnp.cosh, lambda search: jc.LBFGS(line_search=search, memory=3)),
        (jc.minimize, jnp.cosh, lambda search: jc.LBFGSB(line_search=search, memory=3)),
        (jc.minimize_scalar, jnp.cosh, lambda search: jc.Cubic(line_search=search, fit="cubic")),
        (jc.least_squares, jnp.sinh, lambda search: jc.GaussNewton(line_search=search)),
    ],
)
def test_the_line_search_sets_the_length_of_the_step(entry, function, method):
    short, long = (first_step(entry, function, 1.0, method(jc.FixedStep(s))) for s in (0.1, 0.3))
    assert short < 0
    assert_allclose(long, 3 * short)


def test_the_first_damping_shortens_the_step_of_a_fit():
    step = first_step(
        jc.least_squares, lambda x: 5 * x, 1.0, jc.LevenbergMarquardt(initial_damping=3)
    )
    assert_allclose(step, -1 / (1 + 3))


def test_newtons_step_for_a_root_is_the_same_with_no_matrix():
    method = jc.NewtonRaphson(damped=False, matrix_free=True)
    assert_allclose(first_step(jc.root, jnp.sinh, np.ones(2), method), -np.tanh(1))


def test_newton_cg_takes_newtons_step_within_its_region():
    step = first_step(jc.minimize, lambda x: (x - 1.01) ** 2, 1.0, jc.NewtonCG())
    assert_allclose(step, 0.01)


@pytest.mark.parametrize(
    ("loss", "rho"),
    [
        (lambda: jc.Huber(2, block=2), lambda z: np.where(z < 1, z, 2 * z**0.5 - 1)),
        (lambda: jc.SoftL1(2, block=2), lambda z: 2 * (1 + z) ** 0.5 - 2),
        (lambda: jc.Cauchy(2, block=2), np.log1p),
        (lambda: jc.Tukey(2, block=2), lambda z: (1 - (1 - np.minimum(z, 1)) ** 3) / 3),
        (lambda: jc.Truncated(2, block=2), lambda z: np.minimum(z, 1)),
        (lambda: jc.Loss(jnp.arctan, 2, 2), np.arctan),
    ],
)
def test_a_loss_applies_to_the_length_of_each_block_over_the_scale(loss, rho):
    x = np.array([0.6, 0.8, 3, 4])
    task = jc.least_squares.prepare(lambda x: x, x, loss=loss())
    value = jax.jit(task.problem.value)(x)
    assert_allclose(value, 4 * rho(np.array([1, 25]) / 4).sum() / 2)


def search(method):
    _, start, problem, limits, _ = jc.minimize_global.prepare(jnp.cosh, (-1, 2), method=method)
    return problem, jnp.asarray(start[0]), limits


def first_round(method):
    """Only its shapes, and whatever does not depend on the values."""
    problem, x, _ = search(method)
    key, found = jax.random.key(0), []

    def explore():
        memory = method.first_memory(problem, key)
        found.append(method.explore(problem, method.evaluate(problem, x), 0, key, memory))

    jax.eval_shape(explore)
    return found[0]


def test_the_sizes_of_a_global_search():
    annealing = jc.Annealing(chains=5, temperatures=7, sweeps=2)
    coverings = jc.Coverings(covers=4, starts=3, points_per_start=2)
    portfolio = jc.Portfolio(rounds=2, confirmations=1)
    assert [search(m)[2].max_steps - 1 for m in (annealing, coverings, portfolio)] == [7, 4, 2]
    chains = first_round(annealing)
    assert (len(chains.points), chains.evaluations) == (5, 10)
    assert len(first_round(coverings).points) == 3


def test_a_lipschitz_constant_gives_a_lower_bound():
    method = jc.BranchAndBound(lipschitz=4, max_boxes=512)
    result = jc.minimize_global(jnp.cosh, (-1, 2), method=method, tol=1e-3)
    assert result.success and 1 - 1e-3 <= result.lower_bound <= 1
