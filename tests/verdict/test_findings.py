"""Each test of the certificate and the rescue, at a point where the answer is known on paper."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_course as jc
from jaxopt_course.verdict.minimum import certificate, findings
from jaxopt_course.verdict.minimum.curvature import exact_model
from jaxopt_course.verdict.minimum.watch import MinimumWatch
from tests.harness import pick

pytestmark = pytest.mark.xdist_group("findings")

COSTS = {
    "bowl": lambda x: 1 + (x[0] - 1) ** 2 + 4 * (x[1] - 2) ** 2,
    "saddle": lambda x: 1 + (x[0] - 1) ** 2 - (x[1] - 2) ** 2,
    "inflection": lambda x: 1 + (x[0] - 1) ** 2 + (x[1] - 2) ** 3,
    "trough": lambda x: (x[0] + x[1] - 3) ** 2,
    "product": lambda x: 1 + (x[0] * x[1] - 1) ** 2,
    "pole": lambda x: jnp.log(x[0]) + (x[1] - 2) ** 2,
    "plateau": lambda x: 1 + (x[0] - 1) ** 2 + jnp.exp(-50 * x[1]),
}


@jax.jit
def _examine(x, index):
    task = jc.minimize.prepare(lambda x, k: pick(COSTS.values(), k, x), x, (index,))
    problem = task.problem
    point = problem.evaluate(x)
    watch = MinimumWatch.at(jnp.full(2, 3.0), False)._replace(start_value=point.value + 1)
    model = exact_model(problem, point, watch.extent, jnp.bool(True))
    site = findings.Site(point, model, model.weakest(), watch)
    polished = certificate.NewtonOnGradient(problem, watch, point, None, True, model).run()
    level, higher = jnp.full(3, point.value), jnp.full(3, point.value + 1)
    return {
        "promise": site.predicted_decrease,
        "definite": model.is_definite,
        "confirmed": polished.is_confirmed,
        "negligible": certificate.is_negligible_step(point, model.step, watch.extent, model.eps),
        "indefinite": site.weakest.is_indefinite,
        "singular": site.weakest.is_singular,
        "settled": findings.is_settled(site),
        "gradient noise": findings.is_gradient_noise(site),
        "lost in rounding": findings.is_lost_in_noise(site, 0),
        "lost in noise": findings.is_lost_in_noise(site, 1e-6),
        "pole": findings.is_pole(site),
        "plateau if level": findings.is_plateau(site, level, level),
        "plateau if walled": findings.is_plateau(site, higher, level),
        "idle": site.has_slight_effect,
        "lost if level outside": findings.has_lost_its_effect(site, level, higher),
        "lost if level all over": findings.has_lost_its_effect(site, level, level),
        "collapsed": findings.has_collapsed(site),
        "far along": findings.is_far_along_valley(site),
        "in valley": findings.is_in_valley(site),
    }


@pytest.mark.parametrize(
    ("name", "x", "expected"),
    [
        ("bowl", [1, 2], {"definite": 1, "confirmed": 1, "settled": 1, "gradient noise": 1}),
        ("bowl", [1, 2], {"singular": 0, "plateau if level": 0, "idle": [0, 0], "far along": 0}),
        ("bowl", [2, 3], {"promise": 5, "negligible": 0, "settled": 0, "lost in noise": 0}),
        ("bowl", [1 + 1e-6, 2], {"negligible": 1, "settled": 0, "gradient noise": 0}),
        ("bowl", [1 + 1e-4, 2], {"negligible": 0, "lost in rounding": 0, "lost in noise": 1}),
        ("saddle", [1, 2], {"definite": 0, "indefinite": 1, "pole": 0}),
        ("saddle", [1, 2], {"plateau if level": 1, "plateau if walled": 0}),
        ("inflection", [1, 2 + 1e-9], {"definite": 1, "negligible": 1, "confirmed": 0}),
        ("trough", [1, 2], {"singular": 1, "indefinite": 0, "in valley": [1, 1], "far along": 0}),
        ("trough", [1e12, 3.001 - 1e12], {"far along": 1}),
        ("product", [1e-12, 1e12], {"collapsed": 1}),
        ("product", [0.5, 2], {"collapsed": 0}),
        ("pole", [1e-30, 2], {"pole": 1}),
        ("plateau", [1, 2], {"idle": [0, 1], "lost if level outside": 1}),
        ("plateau", [1, 2], {"lost if level all over": 0}),
    ],
)
def test_findings_at_known_points(name, x, expected):
    found = _examine(np.array(x, float), np.array(list(COSTS).index(name)))
    for question, answer in expected.items():
        assert_allclose(np.array(found[question], float), answer, err_msg=question)


def test_measured_noise_ignores_a_cubic_and_a_kink():
    t = np.arange(12.0) - 5.5
    assert findings.measured_noise(t**3 + abs(t - 3)) == 0
    # Fourth differences of ±a have the size 16a.
    assert_allclose(findings.measured_noise(t**3 + 1e-3 * (-1) ** np.arange(12)), 0.016)


def test_a_cost_counts_as_zero_only_beside_the_one_at_the_origin():
    assert findings.counts_as_zero(1e-20, at_origin=1.0, cancellation=1.0, eps=1e-16)
    assert not findings.counts_as_zero(1e-3, at_origin=1.0, cancellation=1e20, eps=1e-16)
