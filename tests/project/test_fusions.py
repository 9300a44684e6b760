"""The wait for a first answer follows the length of the program, so that may not creep up."""

import json

import jax
import pytest

from tests.harness import as_a_user

# With the rescue and without it. Each version of JAX has its own count.
CEILINGS = {
    (0, 10, 2): {
        "minimize": (287, 163),
        "fit": (340, 203),
        "root": (322, 120),
        "constraints": (704, 373),
    },
    (0, 12, 2): {
        "minimize": (248, 136),
        "fit": (311, 186),
        "root": (279, 107),
        "constraints": (691, 370),
    },
}
# The factors allow for another processor, and for a version that is not listed.
OTHER_PROCESSOR, OTHER_VERSION = 1.05, 1.25


@pytest.mark.thorough
@pytest.mark.parametrize("job", ["minimize", "fit", "root", "constraints"])
def test_no_program_grows_longer(job):
    ((_, *counts),) = json.loads(as_a_user("-m", "benchmarks.fusions", job, "--json"))
    highest = [OTHER_VERSION * max(known[job][k] for known in CEILINGS.values()) for k in (0, 1)]
    full, lean = CEILINGS.get(jax.__version_info__, {job: highest})[job]
    assert counts[0] <= OTHER_PROCESSOR * full and counts[1] <= OTHER_PROCESSOR * lean
    assert counts[1] < 0.7 * counts[0]


COUNT_COMPILATIONS = """
import jax, jax.numpy as jnp, numpy as np, jaxopt_course as jc

events = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
t = np.linspace(0, 4, 30)
y = 2 * np.exp(-t) + np.sin(7 * t) / 100
fit = jc.curve_fit(lambda t, a, k: a * jnp.exp(-k * t), t, y, [1, 2])
fit.r_squared, fit.aic, fit.bic
print(sum("backend_compile" in name for name in events))
"""


@pytest.mark.thorough
def test_a_first_fit_compiles_one_program():
    assert as_a_user("-c", COUNT_COMPILATIONS).strip() == "1"
