"""Move a mass a given distance, from rest to rest, with a limited force.

The force is constant on each of a number of equal intervals. The quickest trip pushes and then
brakes as hard as it can. Given more time, the least energy ∫force² eases from one to the other.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax import Array

import jaxopt_course as jc

jax.config.update("jax_enable_x64", True)
MASS, DISTANCE, LIMIT, INTERVALS = 2.0, 10.0, 5.0, 40


def motion(force: Array, time: Array) -> tuple[Array, Array]:
    """The position and the speed at the end of each interval."""
    dt = time / INTERVALS
    speed = jnp.cumsum(force / MASS * dt)
    return jnp.cumsum(speed * dt - force / MASS * dt**2 / 2), speed


def arrival(plan: dict[str, Array], _: Array) -> list[Array]:
    position, speed = motion(**plan)
    return [position[-1] - DISTANCE, speed[-1]]


def cost(plan: dict[str, Array], weights: Array) -> Array:
    energy = jnp.mean(plan["force"] ** 2) * plan["time"]
    return weights[0] * plan["time"] + weights[1] * energy


def best(weights: list[float], earliest: float, latest: float) -> jc.Result:
    bounds = jc.Bounds({"force": -LIMIT, "time": earliest}, {"force": LIMIT, "time": latest})
    start = {"force": np.zeros(INTERVALS), "time": 5.0}
    return jc.minimize(cost, start, np.array(weights), eq=arrival, bounds=bounds)


quickest = best([1.0, 0.0], 0.1, 100.0)
print(f"least time: {quickest.fun:.6f} (2√(md/F): {2 * np.sqrt(MASS * DISTANCE / LIMIT):.6f})")

time = 4.4
gentlest = best([0.0, 1.0], time, time)  # Equal bounds fix the time.
ramp = np.sqrt(3 * (time**2 / 4 - MASS * DISTANCE / LIMIT))  # Half the time that the easing takes.
energy = LIMIT**2 * (time - 4 * ramp / 3)
print(f"least energy in {time} s: {gentlest.fun:.1f} (calculus of variations: {energy:.1f})")

figure, axes = plt.subplots(3, sharex=True, figsize=(7, 7), layout="constrained")
for label, plan in {"least time": quickest.x, "least energy": gentlest.x}.items():
    times = np.linspace(0, plan["time"], INTERVALS + 1)
    axes[0].stairs(plan["force"], times, baseline=None, linewidth=1.5, label=label)
    for ax, values in zip(axes[1:], motion(**plan), strict=True):
        ax.plot(times, np.append(0, values))
for ax, name in zip(axes, ("force (N)", "position (m)", "speed (m/s)"), strict=True):
    ax.set_ylabel(name)
axes[2].set_xlabel("time (s)")
axes[0].legend()
figure.savefig("trajectory.png")
