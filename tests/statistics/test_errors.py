import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from jax.scipy.stats import norm
from numpy.testing import assert_allclose, assert_array_equal

import jaxopt_course as jc

pytestmark = pytest.mark.xdist_group("statistics")

GENERATOR = np.random.default_rng(0)
SAMPLE = GENERATOR.normal(3, 0.7, 50)
T = np.arange(12.0)
Y = 1 + 0.5 * T + GENERATOR.normal(0, 0.2, T.size)


def likelihood(p, sample):
    return -jnp.sum(norm.logpdf(sample, p["mean"], p["width"]))


def line(t, offset, slope):
    return offset + slope * t


def test_a_gaussian_likelihood_has_the_textbook_errors_and_they_propagate():
    fit = jc.minimize(likelihood, {"mean": 2, "width": 1}, SAMPLE, errors=True)
    width, n = SAMPLE.std(), len(SAMPLE)
    assert_allclose(fit.covariance, np.diag([1, 0.5]) * width**2 / n, atol=1e-12)
    assert "x['width']" in str(fit) and "correlated" not in str(fit)
    values, errors = jc.propagate(lambda p, k: {"top": p["mean"] + k * p["width"]}, fit, T)
    assert_allclose(values["top"], SAMPLE.mean() + T * width)
    assert_allclose(errors["top"], width * np.sqrt((1 + T**2 / 2) / n))


@pytest.mark.thorough
@pytest.mark.parametrize("method", [None, "newton-cg", "cg", "l-bfgs", "newton", "nelder-mead"])
def test_any_method_holds_an_unknown_fixed(method):
    start = {"mean": 2.5, "width": 1}
    fit = jc.minimize(likelihood, start, SAMPLE, method=method, fixed=["mean"], errors=True)
    width = np.sqrt(np.mean((SAMPLE - 2.5) ** 2))
    assert fit.success and fit.x["mean"] == 2.5 and fit.stderr["mean"] == 0
    assert_allclose([fit.x["width"], fit.stderr["width"]], [width, width / 10], rtol=1e-6)
    assert str(fit).splitlines()[2].endswith("fixed")


@pytest.mark.thorough
def test_shares_that_add_up_to_one_have_the_multinomial_covariance_and_its_derivative():
    def covariance(counts):
        fit = jc.minimize(
            lambda p: -counts @ jnp.log(p),
            np.full(3, 0.3),
            bounds=(0, 1),
            eq=lambda p: p.sum() - 1,
            errors=True,
        )
        return fit.covariance

    def expected(counts):
        shares = counts / counts.sum()
        return (jnp.diag(shares) - jnp.outer(shares, shares)) / counts.sum()

    at = (np.array([10.0, 30.0, 60.0]),), (np.array([1.0, -2.0, 0.5]),)
    assert_allclose(jax.jvp(covariance, *at), jax.jvp(expected, *at), rtol=1e-7)


@pytest.mark.thorough
def test_a_likelihood_that_is_flat_in_a_direction_says_so():
    fit = jc.minimize(lambda p: (p[0] + p[1]) ** 2 + (p[2] - 1) ** 2 / 8, [1, 1, 0], errors=True)
    assert_allclose(fit.stderr, [np.inf, np.inf, 2])
    assert "do not determine x[0], x[1]" in fit.message
    assert_allclose(jc.propagate(lambda p: p[1:], fit)[1], [np.inf, 2])


def test_a_fixed_parameter_is_a_constant_and_one_on_a_bound_is_not():
    slope, covariance = scipy.optimize.curve_fit(lambda t, b: line(t, 1.5, b), T, Y)
    box = [1.5, -9], 9
    cases = {
        "fixed": ({"fixed": "offset"}, [[0, 0], [0, covariance[0, 0]]]),
        "at lower bound": ({"bounds": box}, scipy.optimize.curve_fit(line, T, Y, bounds=box)[1]),
    }
    for words, (options, expected) in cases.items():
        fit = jc.curve_fit(line, T, Y, [1.5, 1], **options)
        assert_allclose(fit.x, [1.5, slope[0]])
        assert_allclose(fit.covariance, expected, rtol=1e-6)
        assert str(fit).splitlines()[2].endswith(words)
    free = jc.curve_fit(line, T, Y, [1.5, 1], bounds=(-9, 9))
    assert f"{-T.mean() / np.sqrt(np.mean(T**2)):.4f}  offset and slope" in str(free)


@pytest.mark.thorough
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_error_bars_hold_the_truth_where_a_background_ends_on_its_bound(dtype):
    def decay(t, size, time, floor):
        return size * jnp.exp(-t / time) + floor

    generator, t = np.random.default_rng(0), np.linspace(5, 200, 16)
    times, floors = generator.uniform(20, 120, (8000, 1)), generator.uniform(0, 20, (8000, 1))
    y = 600 * np.exp(-t[None] / times) + floors + generator.normal(0, 5, (8000, 16))
    box, p0 = ([-np.inf, -np.inf, 0], np.inf), dtype([500, 50, 10])
    fits = jax.jit(jax.vmap(lambda y: jc.curve_fit(decay, dtype(t), y, p0, bounds=box)))(dtype(y))
    assert fits.success.all()
    holds = np.abs(fits.x[:, 1] - times[:, 0]) < scipy.stats.t.ppf(0.975, 13) * fits.stderr[:, 1]
    on_bound = np.flatnonzero(fits.x[:, 2] == 0)
    assert len(on_bound) > 200 and holds[on_bound].mean() > 0.94
    for i in on_bound[:5]:
        covariance = scipy.optimize.curve_fit(decay, t, y[i], np.float64(p0), bounds=box)[1]
        assert_allclose(fits.stderr[i], np.sqrt(np.diag(covariance)), rtol=1e-3)


@pytest.mark.thorough
@pytest.mark.parametrize("sparsity", ["dense", "auto"])
def test_an_inequality_leaves_the_errors_alone(sparsity):
    def cost(x):
        return x @ x / 8

    fit = jc.minimize(
        cost, [2, 2, 2], ineq=lambda x: x[0] + x[1] - 1, errors=True, sparsity=sparsity
    )
    assert_allclose(fit.stderr, 2)
    marks = [row.endswith("on an inequality") for row in str(fit).splitlines()[2:5]]
    assert marks == [True, True, False]


@pytest.mark.thorough
def test_a_bound_holds_where_nothing_else_stops_the_cost():
    fit = jc.minimize(lambda x: x[0] + (x[1] - 1) ** 2 / 8, [1, 3], bounds=(0, 9), errors=True)
    assert_allclose(fit.stderr, [0, 2])
    assert "take the limits on x[0] as holding" in fit.message


@pytest.mark.thorough
def test_there_are_no_errors_at_a_kink():
    fit = jc.minimize(lambda m: jnp.abs(Y[:5] - m).sum() + (m / 10) ** 2 / 2, 0.0, errors=True)
    assert_allclose(fit.x, np.median(Y[:5]), rtol=1e-7)
    assert fit.success and np.isnan(fit.stderr) and "jc.intervals" in fit.message


@pytest.mark.thorough
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_errors_and_derivatives_where_eigenvalues_meet(dtype):
    """The cost is tr S − log det S − a·p₁. At the identity its Hessian is diag(1, 2, 1)."""

    def solve(a):
        def cost(p):
            values = jnp.linalg.eigvalsh(jnp.array([[p[0], p[1]], [p[1], p[2]]]))
            return jnp.sum(values - jnp.log(values)) - a * p[1]

        fit = jc.minimize(cost, dtype([2, 0.3, 0.7]), errors=True)
        return fit.x, fit.stderr

    slope, errors = jax.jacfwd(solve, has_aux=True)(dtype(0))
    assert_allclose(errors, [1, 0.5**0.5, 1], rtol=2e-3)
    assert_allclose(slope, [0, 0.5, 0], atol=2e-3)


def test_least_squares_fits_the_unknowns_that_are_not_fixed():
    fit = jc.least_squares(lambda p: line(T, *p) - Y, [1.5, 0], fixed=[True, False])
    assert fit.success
    assert_allclose(fit.x, [1.5, T @ (Y - 1.5) / (T @ T)])


def test_least_squares_takes_its_scale_from_the_scatter():
    fit = jc.least_squares(lambda p: line(T, *p) - Y, [0, 0], errors=True)
    assert_allclose(fit.covariance, np.polyfit(T, Y, 1, cov=True)[1][::-1, ::-1])


@pytest.mark.parametrize(
    ("fixed", "flags"),
    [
        ({"b": [True, False]}, [0, 1, 0, 0, 0]),
        ({"a": True, "b": np.array([False, True]), "z": False}, [1, 0, 1, 0, 0]),
        ({"z", "b"}, [0, 1, 1, 1, 1]),
    ],
)
def test_spellings_of_fixed(fixed, flags):
    start = {"a": 1.0, "b": [2.0, 3.0], "z": 4 + 5j}
    box = jc.minimize.prepare(lambda p: p["a"], start, fixed=fixed).problem.box
    assert_array_equal(box[0], np.where(flags, np.arange(1, 6), -np.inf))
    assert_array_equal(box[1], np.where(flags, np.arange(1, 6), np.inf))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"fixed": ["men"]}, r"\['men'\].*'mean', 'width'"),
        ({"fixed": [True, False]}, "`fixed` does not fit x.* cannot go by position"),
        ({"fixed": {"mean": 2.0}}, "`fixed` does not fit x.* True and False"),
        ({"fixed": "mean", "bounds": (0, 1)}, "outside its `bounds`"),
        ({"errors": 1}, "True or False"),
        ({"errors": True, "penalty": jc.L1(1)}, "gives no `errors`"),
    ],
)
def test_mistakes(changes, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jc.minimize(likelihood, {"mean": 2, "width": 1}, SAMPLE, **changes)


def test_a_covariance_that_cannot_fit_is_refused():
    with pytest.raises(ValueError, match="20,000 x 20,000"):
        jc.minimize(jnp.sum, np.zeros(20_000), errors=True)
    with pytest.raises(ValueError, match="errors=True"):
        jc.propagate(jnp.sum, None)


def test_counts_with_empty_bins_and_gaps():
    """For μ = a·w, the estimate is Σy/Σw and its variance is a/Σw."""
    counts = np.array([0, 2, 0, 1, np.nan, 4, 0, 3, 9, 5, 7, 12])
    fit = jc.curve_fit(lambda t, a: a * t, T, counts, 1.0, noise="poisson", nan_policy="omit")
    y, w = np.delete(counts, 4), np.delete(T, 4)
    a = y.sum() / w.sum()
    assert_allclose([fit.x, fit.stderr], [a, np.sqrt(a / w.sum())])
    deviance = 2 * np.sum(scipy.special.kl_div(y, a * w))
    assert_allclose([2 * fit.fun, np.sum(fit.residuals**2), 10 * fit.reduced_chi_square], deviance)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.thorough
def test_a_peak_of_counts_whose_background_ends_at_zero(dtype):
    """With no background, the estimates are the moments of the counts."""

    def peak(t, total, centre, width, background):
        return total * norm.pdf(t, centre, width) + background

    t = np.arange(200, dtype=dtype)
    counts = np.random.default_rng(1).poisson(peak(t, 300, 80, 3, 0)).astype(dtype)
    fit = jc.curve_fit(peak, t, counts, dtype([200, 78, 5, 0.1]), noise="poisson", bounds=(0, None))
    total, mean = counts.sum(), np.average(t, weights=counts)
    width = np.sqrt(np.average((t - mean) ** 2, weights=counts))
    assert fit.success
    assert_allclose(fit.x, [total, mean, width, 0], rtol=1e-4)

    def likelihood(p):
        seen = counts > 0
        return jnp.sum(peak(np.float64(t), *p)) - counts[seen] @ jnp.log(peak(t[seen], *p))

    covariance = np.linalg.inv(jax.hessian(likelihood)(np.array([total, mean, width, 0])))
    assert_allclose(fit.stderr, np.sqrt(np.diag(covariance)), rtol=1e-3)
