"""A Flax NNX model as the start."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxopt_course as jc

# Flax uses JAX's private names, and cannot be imported with a JAX that has since moved them.
nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)
T = np.linspace(-1, 1, 9)[:, None]


class Line(nnx.Module):
    def __init__(self):
        rngs = nnx.Rngs(0)
        self.layer = nnx.Linear(1, 1, param_dtype=float, rngs=rngs)
        self.same = self.layer
        self.dropout = nnx.Dropout(1e-12, rngs=rngs)
        self.offset = nnx.BatchStat(jnp.ones(1))

    def __call__(self, t):
        return self.dropout(self.layer(t) + self.same(t)) + self.offset[...][None]


@pytest.mark.thorough
def test_only_the_parameters_of_a_flax_model_are_fitted():
    model, seen = Line(), []
    before = np.array(model.layer.kernel[...])
    result = jc.least_squares(lambda model: model(T) - (4 * T + 3), model, callback=seen.append)
    assert result.success and result.x.layer.kernel is result.x.same.kernel
    assert_allclose([result.x.layer.kernel[0, 0], result.x.layer.bias[0]], [2, 1], rtol=1e-6)
    assert_allclose([result.x(T), seen[-1].x(T)], [4 * T + 3] * 2, atol=1e-4)
    assert result.x.offset[0] == 1
    assert_array_equal(model.layer.kernel[...], before)
