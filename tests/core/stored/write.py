"""Store a small result of each family, with what it printed, as a release pickles them.

Run it with that release on the path, and name the file after the release's commit:

    PYTHONPATH=<its checkout> python tests/core/stored/write.py tests/core/stored/<commit>.pickle
"""

import dataclasses
import pickle
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_course as jc


def wells(x):
    return (x**2 - 1) ** 2 + x / 4


def decay(t, size, rate):
    return size * jnp.exp(-rate * t)


def results():
    t, y, box = np.arange(5.0), [8.1, 3.9, 2.1, 0.9, 0.5], (-2, 2)
    return {
        "minimize": jc.minimize(
            lambda p: (wells(p["a"]), 2 * p["a"]),
            {"a": 2},
            has_aux=True,
            history=True,
            max_steps=20,
        ),
        "passive": jc.minimize(lambda p: wells(p["a"]), {"a": 2, "flag": np.array(True)}),
        "float32 failure": jc.minimize(wells, np.float32(2), max_steps=1),
        "kink": jc.minimize(lambda x: abs(x - 1), 3.0, method="cg", max_steps=0),
        "no derivative": jc.minimize(lambda p: (jnp.sqrt(p["b"]) - 1) ** 2, {"b": 0.0}),
        "constrained": jc.minimize(jnp.sum, [1, 0], ineq=lambda x: 2 - x @ x, bounds=box),
        "penalised": jc.minimize(lambda x: (x - 3) ** 2, 0.0, penalty=jc.L1(2)),
        "batch": jax.vmap(lambda x0: jc.minimize(wells, x0))(jnp.array([2, jnp.nan])),
        "minimize_scalar": jc.minimize_scalar(wells, bounds=(0, 2)),
        "least_squares": jc.least_squares(lambda x: x - t, 0.0, errors=True),
        "curve_fit": jc.curve_fit(decay, t, y),
        "fixed": jc.curve_fit(decay, t, y, [8, 1], fixed=["size"]),
        "errors in x": jc.curve_fit(decay, t, y, [8, 1], sigma=0.1, sigma_x=0.05),
        "black box": jc.minimize(jc.black_box(wells), 2.0),
        "stopped": jc.minimize(wells, 2.0, callback=lambda step: True),
        "root": jc.root(lambda x: x**2 - 2, 1.0),
        "fixed_point": jc.fixed_point(jnp.cos, 1.0),
        "solve_linear": jc.solve_linear(np.diag([1.0, 2]), np.ones(2)),
        "linprog": jc.linprog([-3, -2], [[1, 1], [2, 1]], [4, 6.5], integrality=1),
        "quadprog": jc.quadprog(np.eye(2), [-1, 1], bounds=(0, None)),
        "multistart": jc.multistart(wells, [-2, 0.5, 2]),
        "minimize_global": jc.minimize_global(wells, box, method="branch-and-bound"),
    }


def plainly(value):
    """In Python's own types, which no release can change."""
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value) if field.name[0] != "_"]
        return {name: plainly(getattr(value, name)) for name in names}
    if hasattr(value, "_asdict") or isinstance(value, dict):
        items = value if isinstance(value, dict) else value._asdict()
        return {name: plainly(item) for name, item in items.items()}
    return None if value is None else (str(value.dtype), repr(value.tolist()))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    stored = {
        name: (pickle.dumps(result), result.message, str(result), plainly(result))
        for name, result in results().items()
    }
    Path(sys.argv[1]).write_bytes(pickle.dumps(stored))
