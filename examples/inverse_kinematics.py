"""An arm's joint angles from three markers on it, for every frame of a generated recording.

The recorded elbow bends further than its limit allows, so the fit rests on that limit for a while.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import scipy.optimize
from jax import Array

import jaxopt_course as jc

jax.config.update("jax_enable_x64", True)
JOINTS = "swing", "lift", "twist", "elbow"
LOWER, UPPER = np.array([-2, -1.2, -1.5, 0]), np.array([2, 1.2, 1.5, 1.8])
REST = np.array([0, 0, 0, 0.8])


def turn(angle: Array, axis: int) -> Array:
    cos, sin = jnp.cos(angle), jnp.sin(angle)
    return jnp.roll(jnp.array([[1, 0, 0], [0, cos, -sin], [0, sin, cos]]), (axis, axis), (0, 1))


@jax.jit
def markers(angles: Array) -> Array:
    """The elbow, a marker beside it, and the wrist, in metres from the shoulder."""
    upper_arm = turn(angles[0], 2) @ turn(angles[1], 1) @ turn(angles[2], 0)
    elbow = 0.30 * upper_arm[:, 0]
    wrist = elbow + 0.25 * (upper_arm @ turn(angles[3], 2))[:, 0]
    return jnp.stack([elbow, elbow + 0.05 * upper_arm[:, 2], wrist])


def misses(angles: Array, frame: Array) -> Array:
    return (markers(angles) - frame).ravel()


time = np.linspace(0, 2, 100)
truth = REST + [1, 0.6, 0.8, 1.2] * np.sin(np.outer(time, [2, 3, 4, 1.6]))
frames = jax.vmap(markers)(truth) + np.random.default_rng(0).normal(0, 0.003, (100, 3, 3))

limits = jc.Bounds(LOWER, UPPER)
fits = jax.vmap(lambda frame: jc.least_squares(misses, REST, frame, bounds=limits))(frames)
print(fits.message)
for k in (10, 50, 90):
    check = scipy.optimize.least_squares(misses, REST, bounds=(LOWER, UPPER), args=(frames[k],)).x
    print(f"frame {k}: {fits.x[k].round(3)} (SciPy: {check.round(3)})")

figure = plt.figure(figsize=(11, 4.5), layout="constrained")
figure.get_layout_engine().set(wspace=0.1)
space, chart = figure.add_subplot(1, 2, 1, projection="3d"), figure.add_subplot(1, 2, 2)
for k in (0, 30, 60, 99):
    elbow, _, wrist = markers(fits.x[k])
    space.plot(*np.transpose([np.zeros(3), elbow, wrist]), "o-", label=f"{time[k]:.1f} s")
space.plot(*frames[:, 2].T, ".", color="0.5", markersize=2, label="wrist (generated)")
space.set(title="The fitted arm", xlabel="x", ylabel="y", zlabel="z")
space.locator_params(nbins=4)
space.legend(loc="upper right", bbox_to_anchor=(0.1, 1))
chart.plot(time, truth, color="0.7")
chart.plot(time, fits.x, ".", markersize=4, label=JOINTS)
chart.axhline(UPPER[3], color="C3", linestyle=":", label="elbow's limit")
chart.set(
    xlabel="time (s)", ylabel="angle (radians)", title="Fitted angles, with the truth in grey"
)
chart.legend(loc="upper left", bbox_to_anchor=(1, 1))
figure.savefig("inverse_kinematics.png")
