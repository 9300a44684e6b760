"""The small problems on which the wait for a first answer is measured."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxopt_course as jc

TIMES = np.linspace(0, 5, 64)
DECAY = 3 * np.exp(-0.7 * TIMES) + 0.5
NOISY = DECAY + np.random.default_rng(0).normal(0, 0.02, len(TIMES))
INPUTS, WEIGHTS = np.split(np.random.default_rng(0).normal(size=(48, 16)), [32])


def rosenbrock(x: Array) -> Array:
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def decay(t: Array, a: Array, b: Array, c: Array) -> Array:
    return a * jnp.exp(-b * t) + c


def misfit(p: Array) -> Array:
    return decay(TIMES, *p) - NOISY


def circle_and_curve(x: Array) -> Array:
    return jnp.stack([x[0] ** 2 + x[1] ** 2 - 4, jnp.exp(x[0]) + x[1] - 1])


def ode_misfit(p: Array) -> Array:
    def rates(y: Array) -> Array:
        return jnp.stack([-p[0] * y[0], p[0] * y[0] - p[1] * y[1]])

    def midpoint(y: Array, dt: Array) -> tuple[Array, Array]:
        y += dt * rates(y + dt / 2 * rates(y))
        return y, y[1]

    exact = 2 * (np.exp(-TIMES[1:] / 2) - np.exp(-TIMES[1:]))
    return lax.scan(midpoint, np.array([1.0, 0.0]), np.diff(TIMES))[1] - exact


def gaussian_process(p: Array, y: np.ndarray = NOISY) -> Array:
    """The negative log-likelihood."""
    kernel = jnp.exp(p[0] - np.subtract.outer(TIMES, TIMES) ** 2 / jnp.exp(p[1]))
    lower = jnp.linalg.cholesky(kernel + jnp.exp(p[2]) * np.eye(len(y)))
    whitened = jax.scipy.linalg.solve_triangular(lower, y, lower=True)
    return whitened @ whitened / 2 + jnp.sum(jnp.log(jnp.diag(lower)))


def python_loop(p: Array) -> Array:
    return sum((decay(t, *p) - y) ** 2 for t, y in zip(TIMES[::2], NOISY[::2], strict=True))


def hock_schittkowski_71(x0: Array, **options: Any) -> jc.Result:
    return jc.minimize(
        lambda x: x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2],
        x0,
        bounds=(1, 5),
        eq=lambda x: x @ x - 40,
        ineq=lambda x: jnp.prod(x) - 25,
        **options,
    )


def diffrax_misfit(p: Array) -> Array:
    """The model of `ode_misfit`, with an adaptive integrator."""
    import diffrax

    def rates(t: Array, y: Array, _: None) -> Array:
        return jnp.stack([-p[0] * y[0], p[0] * y[0] - p[1] * y[1]])

    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(rates),
        diffrax.Tsit5(),
        0,
        TIMES[-1],
        0.1,
        jnp.array([1.0, 0.0]),
        saveat=diffrax.SaveAt(ts=TIMES),
        stepsize_controller=diffrax.PIDController(rtol=1e-8, atol=1e-8),
        adjoint=diffrax.ForwardMode(),
        throw=False,
    )
    return solution.ys[:, 1] - 2 * (np.exp(-TIMES / 2) - np.exp(-TIMES))


def layer(z: Array, weights: Array) -> Array:
    return jnp.tanh(z @ weights + INPUTS)


def layer_gradient(weights: np.ndarray) -> np.ndarray:
    """That of the sum of the layer's fixed point, by iterating the map and its adjoint."""
    z, adjoint = np.zeros_like(INPUTS), np.zeros_like(INPUTS)
    for _ in range(500):
        z = np.tanh(z @ weights + INPUTS)
        adjoint = (1 + adjoint @ weights.T) * (1 - z**2)
    return z.T @ adjoint


def control_a_pendulum(state: Array, **options: Any) -> tuple[Array, Array]:
    """Its last angle and speed, and whether every solve succeeded. Each plans five steps ahead."""

    def advance(state: Array, torque: Array) -> Array:
        angle, speed = state[..., 0], state[..., 1]
        return state + 0.2 * jnp.stack([speed, jnp.sin(angle) + torque], axis=-1)

    def step(state: Array, _: None) -> tuple[Array, Array]:
        plan = jc.minimize(
            lambda x: jnp.sum(x**2 * np.array([[10, 1, 0.1]])),
            np.zeros((5, 3)),
            eq=lambda x: x[:, :2] - advance(jnp.vstack([state, x[:-1, :2]]), x[:, 2]),
            ineq=lambda x: [2 - x[:, 2], 2 + x[:, 2]],
            **options,
        )
        return advance(state, plan.x[0, 2]), plan.success

    last, successes = lax.scan(step, state, length=50)
    return last, jnp.all(successes)
