"""Fit a logistic regression, and compare it with scikit-learn's answer and with optax.

The data is the Breast Cancer Wisconsin (Diagnostic) set of Wolberg, Street and Mangasarian, as
bundled with scikit-learn.
"""

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression

import jaxopt_course as jc

jax.config.update("jax_enable_x64", True)

features, labels = load_breast_cancer(return_X_y=True)
features = (features - features.mean(axis=0)) / features.std(axis=0)


def loss(params: dict[str, Array], features: Array, labels: Array) -> Array:
    """scikit-learn's objective for C = 1: the log loss, with a ridge penalty on the weights."""
    scores = features @ params["weights"] + params["bias"]
    return jnp.sum(jnp.logaddexp(0, scores) - labels * scores) + jnp.sum(params["weights"] ** 2) / 2


reference = LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(features, labels)
expected = np.append(reference.coef_, reference.intercept_)
start = {"weights": np.zeros(features.shape[1]), "bias": 0.0}


def fit(name: str, method: Any) -> float:
    def solve() -> jc.Result:
        result = jc.minimize(loss, start, (features, labels), method=method, tol=1e-6)
        return jax.block_until_ready(result)

    solve()  # The first call compiles.
    began = time.perf_counter()
    result = solve()
    elapsed = time.perf_counter() - began
    error = np.max(np.abs(np.append(result.x["weights"], result.x["bias"]) - expected))
    print(
        f"{name:<13}{jc.Status(int(result.status)).name:<10} loss {result.fun:.8f}, "
        f"{result.nit:4} steps, {1e3 * elapsed:5.1f} ms, {error:.0e} from scikit-learn"
    )
    return float(error)


errors = [
    fit("default", None),
    fit("optax L-BFGS", optax.lbfgs()),
    fit("optax Adam", optax.adam(0.1)),
]
