"""A lasso of 2,000 rows and 500 correlated columns, beside plain FISTA and coordinate descent.

    python -m benchmarks.lasso

Each rival gets the loosest setting at which its largest error is below 1e-6 of the largest weight.
This library runs at its defaults, which is to rounding.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from sklearn.linear_model import Lasso

import jaxopt_course as jc
from benchmarks.report import print_setting, print_table, race

ROWS, COLUMNS, ACCURACY = 2_000, 500, 1e-6
APART = abs(np.subtract.outer(np.arange(COLUMNS), np.arange(COLUMNS)))
CORRELATIONS = {"0.9 between neighbours": 0.9**APART, "0.5 between all": np.where(APART, 0.5, 1)}


def data(correlation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    generator = np.random.default_rng(0)
    features = generator.normal(size=(ROWS, COLUMNS)) @ np.linalg.cholesky(correlation).T
    truth = generator.normal(size=COLUMNS) * (generator.uniform(size=COLUMNS) < 0.1)
    return features, features @ truth + generator.normal(size=ROWS)


def misfit(w: Array, features: Array, y: Array) -> Array:
    return jnp.mean((features @ w - y) ** 2) / 2


@jax.jit
def ours(features: Array, y: Array, weight: float) -> Array:
    return jc.minimize(misfit, np.zeros(COLUMNS), (features, y), penalty=jc.L1(weight)).x


@jax.jit
def fista(features: Array, y: Array, weight: float, step: float, count: int) -> Array:
    """It is given the best fixed step and the number of iterations, and tests nothing."""

    def iterate(k: Array, both: tuple[Array, Array]) -> tuple[Array, Array]:
        w, ahead = both
        moved = ahead - step * jax.grad(misfit)(ahead, features, y)
        new = jnp.sign(moved) * jnp.maximum(jnp.abs(moved) - step * weight, 0)
        return new, new + k / (k + 3) * (new - w)

    return lax.fori_loop(0, count, iterate, (jnp.zeros(COLUMNS),) * 2)[0]


def coordinate_descent(features: np.ndarray, y: np.ndarray, weight: float, tol: float) -> Any:
    return Lasso(weight, fit_intercept=False, tol=tol, max_iter=10**5).fit(features, y).coef_


def compare(features: np.ndarray, y: np.ndarray, share: float) -> list[str]:
    weight = share * abs(features.T @ y).max() / ROWS
    by_columns, on_device = np.asfortranarray(features), (jnp.array(features), jnp.array(y))
    best = coordinate_descent(by_columns, y, weight, 1e-15)

    def error(w: Any) -> float:
        return float(abs(w - best).max() / abs(best).max())

    def loosest(solve: Callable[[Any], Any], settings: Any) -> Callable[[], Any]:
        return partial(solve, next(s for s in settings if error(solve(s)) < ACCURACY))

    step = ROWS / np.linalg.norm(features, 2) ** 2
    counts = (int(100 * 1.25**k) for k in range(40))
    runs = {
        "ours": partial(ours, *on_device, weight),
        "FISTA": loosest(partial(fista, *on_device, weight, step), counts),
        "descent": loosest(
            partial(coordinate_descent, by_columns, y, weight), 0.1 ** np.arange(4, 16)
        ),
    }
    (time, w), *rivals = race(runs).values()
    ratios = (f"{seconds / time:.2f}" for seconds, _ in rivals)
    return [f"{share:g}", str(np.count_nonzero(w)), f"{1e3 * time:.0f}", f"{error(w):.0e}", *ratios]


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print_setting("scikit-learn")
    rows = [
        [name, *compare(*data(correlation), share)]
        for name, correlation in CORRELATIONS.items()
        for share in (0.1, 0.01)
    ]
    header = ["Correlation", "Weight / largest", "Not zero", "Time (ms)", "Error"]
    print_table([*header, "FISTA, ratio", "scikit-learn, ratio"], rows)


if __name__ == "__main__":
    main()
