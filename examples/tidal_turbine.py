"""How much drag gets the most power from a tidal channel?

The flow obeys Q′ = cos t − λQ|Q|, and the turbines take the mean of λ|Q|³ (Garrett and Cummins,
2005). Little drag takes little power, and much drag chokes the flow. JAX differentiates through
the integration.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import scipy.integrate
import scipy.optimize
from jax import Array

import jaxopt_course as jc

jax.config.update("jax_enable_x64", True)
CYCLES, STEPS = 5, 200  # All cycles but the last let the start be forgotten.
DT = 2 * np.pi / STEPS


def acceleration(t: Array, flow: Array, drag: Array) -> Array:
    return jnp.cos(t) - drag * flow * jnp.abs(flow)


def last_cycle(drag: Array) -> Array:
    def runge_kutta(flow: Array, t: Array) -> tuple[Array, Array]:
        k1 = acceleration(t, flow, drag)
        k2 = acceleration(t + DT / 2, flow + DT / 2 * k1, drag)
        k3 = acceleration(t + DT / 2, flow + DT / 2 * k2, drag)
        k4 = acceleration(t + DT, flow + DT * k3, drag)
        return flow + DT * (k1 + 2 * k2 + 2 * k3 + k4) / 6, flow

    return jax.lax.scan(runge_kutta, 0.0, DT * np.arange(CYCLES * STEPS))[1][-STEPS:]


def power(drag: Array) -> Array:
    return jnp.mean(drag * jnp.abs(last_cycle(drag)) ** 3)


def power_by_scipy(drag: float) -> float:
    def rates(t: float, state: np.ndarray) -> list[float]:
        return [np.cos(t) - drag * state[0] * abs(state[0]), drag * abs(state[0]) ** 3]

    times = 2 * np.pi * np.array([0, CYCLES - 1, CYCLES])
    energy = scipy.integrate.odeint(
        rates, [0, 0], times, tfirst=True, rtol=1e-11, atol=1e-11, mxstep=9000
    )[:, 1]
    return (energy[2] - energy[1]) / (2 * np.pi)


best = jc.minimize(lambda drag: -power(drag), 1.0)
check = scipy.optimize.minimize_scalar(lambda drag: -power_by_scipy(drag), bounds=(0.1, 5))
print(f"best drag: {best.x:.3f} (SciPy: {check.x:.3f})")
print(f"power: {-best.fun:.4f} (SciPy: {-check.fun:.4f})")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
drags = np.linspace(0.1, 8, 80)
left.plot(drags, jax.vmap(power)(drags), "k")
left.set(xlabel="drag λ", ylabel="mean power")
shown = np.array([0.3, best.x, 6.0])
for drag, flow in zip(shown, jax.vmap(last_cycle)(shown), strict=True):
    left.plot(drag, np.mean(drag * np.abs(flow) ** 3), "o")
    right.plot(DT * np.arange(STEPS), flow, label=f"λ = {drag:.3g}")
right.set(xlabel="time t", ylabel="flow Q")
right.legend()
figure.savefig("tidal_turbine.png")
