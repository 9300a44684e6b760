"""Both forms of the limited memory give the matrix of the BFGS updates."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxopt_course.core.point import Point
from jaxopt_course.unconstrained.compact_pairs import CompactPairs
from jaxopt_course.unconstrained.lbfgs import Pairs

SIZE, MEMORY = 7, 3


def by_updates(pairs):
    s, y = pairs[-1]
    estimate = s @ y / (y @ y) * np.eye(SIZE)
    for s, y in pairs[-MEMORY:]:
        projection = np.eye(SIZE) - np.outer(s, y) / (s @ y)
        estimate = projection @ estimate @ projection.T + np.outer(s, s) / (s @ y)
    return estimate


@pytest.mark.parametrize("form", [Pairs, CompactPairs])
def test_the_ring_wraps_and_skips_rejected_and_concave_steps(form):
    generator = np.random.default_rng(0)

    def point(x, gradient):
        return Point(x, np.float64(0), gradient, np.abs(gradient).max(), np.float64(0))

    old, pairs = point(*generator.normal(size=(2, SIZE))), []
    memory, after = form.empty(MEMORY + 1, old), jax.jit(form.after)
    for kind in "++r+-+r++-+":
        s = generator.normal(size=SIZE)
        y = s * generator.uniform(1, 9, SIZE) * (-1 if kind == "-" else 1)
        new = point(old.x + s, old.gradient + y)
        memory = after(memory, old, new, kind != "r")
        pairs += [(s, y)] * (kind == "+")
        old = old if kind == "r" else new
        assert_allclose(memory.times_inverse(old.gradient), by_updates(pairs) @ old.gradient)
