"""A predictive controller that parks a cart, with a weight tuned by the closed loop's gradient.

At each step it plans a few forces by a quadratic program, warm-started from its last plan, and
applies the first. It looks only one second ahead, so it overshoots unless it is made to care about
its speed. How much it should care is found by differentiating through all the solves.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax import Array

import jaxopt_course as jc

jax.config.update("jax_enable_x64", True)
TICK, HORIZON, STEPS, EFFORT = 0.1, 10, 100, 0.01
A, B = np.array([[1, TICK], [0, 1]]), np.array([TICK**2 / 2, TICK])
FIRST = np.array([3.0, 0.0])  # The position and the speed.

# The planned states are FREE @ state + FORCED @ forces.
powers = np.stack([np.linalg.matrix_power(A, k) for k in range(HORIZON + 1)])
delays = np.subtract.outer(np.arange(HORIZON), np.arange(HORIZON))
FREE = np.concatenate(powers[1:])
FORCED = np.concatenate(np.where(delays[..., None] >= 0, (powers @ B)[delays], 0).swapaxes(1, 2))


def plan(state: Array, speed_weight: Array, last: jc.Result | None) -> jc.Result:
    weighted = FORCED.T * jnp.tile(jnp.array([1, speed_weight]), HORIZON)
    P, q = weighted @ FORCED + EFFORT * np.eye(HORIZON), weighted @ FREE @ state
    return jc.quadprog(P, q, bounds=(-1, 1), warm_start=last)


@jax.jit
def drive(speed_weight: Array) -> tuple[Array, Array, Array]:
    """The positions, the forces and each solve's number of steps."""

    def step(carry: tuple[Array, jc.Result], _: None) -> tuple:
        state, last = carry
        found = plan(state, speed_weight, last)
        return (A @ state + B * found.x[0], found), (state[0], found.x[0], found.nit)

    return jax.lax.scan(step, (FIRST, plan(FIRST, speed_weight, None)), length=STEPS)[1]


def loss(log_weight: Array) -> Array:
    positions, forces, _ = drive(jnp.exp(log_weight))
    return TICK * jnp.sum(positions**2 + forces**2)


loss_and_slope, log_weight = jax.jit(jax.value_and_grad(loss)), np.log(0.02)
difference = (loss(log_weight + 1e-5) - loss(log_weight - 1e-5)) / 2e-5
print(f"first slope: {loss_and_slope(log_weight)[1]:.3f} (by differences: {difference:.3f})")
# The limits on the force put kinks and ripples in the loss, so the best step is kept, not the last.
visited = []
for _ in range(100):
    value, slope = loss_and_slope(log_weight)
    visited.append((float(value), np.exp(log_weight)))
    log_weight -= 0.5 * slope
lowest, tuned = min(visited)
on_grid = min(loss(w) for w in np.arange(-4, 3, 0.02))
print(f"tuned loss: {lowest:.2f} (the lowest on a grid: {on_grid:.2f})")
warm, cold = drive(tuned)[2].mean(), plan(FIRST, tuned, None).nit
print(f"A warm solve takes {warm:.1f} steps on average, and the first took {cold}.")

figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(7, 5), layout="constrained")
for weight, label in ((0.02, "first guess"), (tuned, "tuned")):
    positions, forces, _ = drive(weight)
    top.plot(TICK * np.arange(STEPS), positions, label=f"{label}: {weight:.2f}")
    bottom.step(TICK * np.arange(STEPS), forces)
top.set(ylabel="position")
top.legend(title="weight on speed")
bottom.set(xlabel="seconds", ylabel="force")
figure.savefig("predictive_control.png")
