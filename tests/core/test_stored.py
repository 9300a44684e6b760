"""A `Result` that an earlier release pickled opens whole."""

import pickle
from pathlib import Path

import jax
import pytest
from numpy.testing import assert_allclose

import jaxopt_course as jc
from tests.core.stored.write import plainly

STORED = {
    f"{path.stem}-{family}": parts
    for path in sorted(Path(__file__).with_name("stored").glob("*.pickle"))
    for family, parts in pickle.loads(path.read_bytes()).items()
}


def holds(fields, earlier):
    """A later release may have added fields."""
    if not isinstance(earlier, dict):
        return fields == earlier
    return all(holds(fields[name], value) for name, value in earlier.items())


@pytest.mark.parametrize("name", STORED)
def test_it_has_its_fields_its_message_and_its_table(name):
    data, message, table, fields = STORED[name]
    result = pickle.loads(data)
    assert isinstance(result, jc.Result) and holds(plainly(result), fields)
    assert result.message == message
    assert set(table.splitlines()) <= set(str(result).splitlines())
    assert jax.tree.map(lambda leaf: leaf, result).message == message


def test_a_stored_fit_still_propagates_its_errors():
    fit = pickle.loads(STORED["e158886-curve_fit"][0])
    assert_allclose(jc.propagate(lambda p: 2 * p[1], fit), (2 * fit.x[1], 2 * fit.stderr[1]))
