"""Which of ten measurements predict the course of diabetes? A lasso path, and the best weight.

The whole path is one `vmap` over the weight. The weight itself is then tuned on held-out patients,
by gradient descent through the solve.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax import Array
from sklearn.datasets import load_diabetes
from sklearn.linear_model import Lasso

import jaxopt_course as jc

jax.config.update("jax_enable_x64", True)
patients, TRAINING = load_diabetes(), 100
features = patients.data / patients.data.std(axis=0)
training = features[:TRAINING], patients.target[:TRAINING]
held_out = features[TRAINING:], patients.target[TRAINING:]


def misfit(p: dict[str, Array], features: Array, y: Array) -> Array:
    return jnp.mean((features @ p["slopes"] + p["level"] - y) ** 2) / 2


def lasso(weight: Array) -> dict[str, Array]:
    start = {"slopes": np.zeros(10), "level": 0.0}
    return jc.minimize(misfit, start, training, penalty=jc.L1({"slopes": weight, "level": 0})).x


@jax.jit
@jax.value_and_grad
def misfit_and_slope(log_weight: Array) -> Array:
    return misfit(lasso(jnp.exp(log_weight)), *held_out)


weights = np.geomspace(0.02, 50, 200)
path = jax.jit(jax.vmap(lasso))(weights)
misfits = jax.vmap(lambda p: misfit(p, *held_out))(path)

log_weight = np.log(10.0)
for _ in range(40):
    tuned, slope = misfit_and_slope(log_weight)
    log_weight -= 0.003 * float(slope)
best = float(np.exp(log_weight))

theirs = np.array([Lasso(w, tol=1e-12, max_iter=10**5).fit(*training).coef_ for w in weights[::50]])
ours = np.asarray(path["slopes"][::50])
print(f"slopes in use: {np.sum(ours != 0, 1)} (scikit-learn: {np.sum(theirs != 0, 1)})")
print(f"slope of the BMI: {ours[:, 2].round(3)} (scikit-learn: {theirs[:, 2].round(3)})")
print(f"held-out misfit at the tuned weight: {tuned:.0f} (least on the path: {misfits.min():.0f})")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
left.semilogx(weights, path["slopes"], label=patients.feature_names)
left.set(xlabel="weight", ylabel="slope")
left.legend(ncols=2, fontsize="small")
right.semilogx(weights, misfits)
right.plot(best, tuned, "ko")
right.set(xlabel="weight", ylabel="held-out misfit", title=f"Tuned by gradient to {best:.2f}")
figure.savefig("lasso_path.png")
