import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxopt_course as jc
from tests.harness import pick

pytestmark = pytest.mark.xdist_group("losses")

GENERATOR = np.random.default_rng(0)
T = np.linspace(0, 4, 100)
NOISE = GENERATOR.normal(0, 0.02, T.size) + (np.arange(100) % 10 < 3) * GENERATOR.uniform(3, 9, 100)
MODELS = [lambda p: p[0] + p[1] * T, lambda p: p[0] * jnp.exp(-p[1] * T)]
TRUTH = np.array([3.0, 0.7])


def residuals(p, index):
    return pick(MODELS, index, p) - pick(MODELS, index, TRUTH) - NOISE


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("name", "loss"),
    [("huber", jc.Huber), ("soft_l1", jc.SoftL1), ("cauchy", jc.Cauchy)],
)
def test_minima_agree_with_scipy_and_resist_outliers(name, loss):
    for index in np.arange(2):
        args = (np.array(index),)
        ours = jc.least_squares(residuals, [1, 1], args, loss=loss(0.05))
        theirs = scipy.optimize.least_squares(
            residuals, ours.x + 0.01, args=args, loss=name, f_scale=0.05, ftol=1e-15, xtol=1e-15
        )
        assert ours.success
        assert_allclose([*ours.x, ours.fun], [*theirs.x, theirs.cost], rtol=1e-6)
        assert_allclose(ours.x, TRUTH, atol=0.04)
        assert_allclose(ours.residuals, residuals(ours.x, index), atol=1e-12)
        assert abs(scipy.optimize.least_squares(residuals, TRUTH, args=args).x - TRUTH).max() > 0.4


@pytest.mark.thorough
@pytest.mark.parametrize("loss", [jc.Tukey, jc.Truncated])
def test_far_outliers_do_not_pull_at_all(loss):
    for index in np.arange(2):
        args = (np.array(index),)
        result = jc.least_squares(residuals, [2, 1], args, loss=loss(2))
        inliers = scipy.optimize.least_squares(
            lambda p, i: residuals(p, i)[NOISE < 1], TRUTH, args=args
        )
        assert result.success
        assert_allclose(result.x, inliers.x, atol=1e-5)
        assert not jc.least_squares(residuals, [-90, 0], args, loss=loss(1e-3)).success


def test_a_block_is_an_outlier_as_a_whole():
    points = np.array([[0, 0], [1, 0], [0, 1], [1, 1], [0.9, 50]])
    own = jc.Loss(lambda z: jnp.minimum(z, 1), scale=2, block=2)
    result = jc.least_squares(lambda c: points - c[None, :], [0, 0], loss=own)
    assert_allclose([*result.x, result.fun], [0.5, 0.5, 3])


def test_robust_errors_match_the_scatter_of_repeated_fits():
    def fit(y):
        return jc.curve_fit(lambda t, a, b: a + b * t, T, y, [0, 0], loss="huber")

    batch = jax.jit(jax.vmap(fit))(GENERATOR.standard_t(2, (1000, T.size)))
    assert batch.success.all()
    assert_allclose(batch.stderr.mean(axis=0), batch.x.std(axis=0), rtol=0.07)
