"""Fit a logistic regression, and compare it with scikit-learn's answer and with optax.

The data is the Breast Cancer Wisconsin (Diagnostic) set of Wolberg, Street and Mangasarian, as
bundled with scikit-learn.
"""

import jax
import jax.numpy as jnp
import numpy as np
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


fit = jc.minimize(loss, start, (features, labels))
error = float(np.max(np.abs(np.append(fit.x["weights"], fit.x["bias"]) - expected)))
print(f"{fit.message}\nThe weights are within {error:.0e} of scikit-learn's.\n")

starts = jax.tree.map(lambda leaf: np.array([leaf]), start)  # A batch of one.
print(jc.compare(loss, starts, (features, labels), tol=1e-6))
