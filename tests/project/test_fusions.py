"""The wait for a first answer follows the length of the program, so that may not creep up."""

import json

import jax
import pytest

from tests.harness import as_a_user

# With the rescue and without it. Each version of JAX has its own count.
CEILINGS = {
    (0, 10, 2): {},
    (0, 12, 2): {},
}
# Another version gets the highest of those, and this much room.
ROOM = 1.25


@pytest.mark.thorough
@pytest.mark.parametrize("job", ["minimize", "fit", "root", "constraints"])
def test_no_program_grows_longer(job):
    ((_, *counts),) = json.loads(as_a_user("-m", "benchmarks.fusions", job, "--json"))
    highest = [ROOM * max(known[job][k] for known in CEILINGS.values()) for k in (0, 1)]
    full, lean = CEILINGS.get(jax.__version_info__, {job: highest})[job]
    assert counts[0] <= full and counts[1] <= lean
    assert counts[1] < 0.7 * counts[0]
