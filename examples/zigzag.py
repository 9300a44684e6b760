"""Why steepest descent zig-zags, six methods in Rosenbrock's valley, and the three quadratics."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import optax
from jax import Array

import jaxopt_course as jc

jax.config.update("jax_enable_x64", True)
figure = plt.figure(figsize=(14, 11), layout="constrained")
top, middle, bottom = figure.subfigures(3, height_ratios=(4, 2.8, 4))
bowl, rates = top.subplots(1, 2)


def quadratic(x: Array, hessian: Array) -> Array:
    return x @ hessian @ x / 2


# From its worst start, a step of steepest descent leaves ((κ − 1) / (κ + 1))² of the cost.
steepest, paths = jc.SteepestDescent(line_search=jc.Exact()), {}
for condition in (2.0, 100.0, 10.0):
    start, hessian = [10, 10 / condition], np.diag([1, condition])
    run = jc.minimize(quadratic, start, hessian, method=steepest, tol=1e-6, history=True)
    left = run.history.fun[2] / run.history.fun[1]
    theory = ((condition - 1) / (condition + 1)) ** 2
    print(
        f"κ = {condition:g}, {run.nit} steps, cost left by one: {left:.5f} (theory: {theory:.5f})"
    )
conjugate = jc.CG(line_search=jc.Exact())
direct = jc.minimize(quadratic, start, hessian, method=conjugate, tol=1e-6, history=True)
both = {"steepest-descent": run, "cg": direct}
jc.plot.path(quadratic, both, hessian, view=((-2, 11), (-3, 3)), ax=bowl)
bowl.set(title="A quadratic with condition number 10", aspect="equal")

rosenbrock = jc.problems.rosenbrock
names = ("steepest-descent", "cg", "newton", "bfgs", "nelder-mead")
methods = {name: name for name in names} | {"Adam": optax.adam(0.05)}
for (name, method), ax in zip(methods.items(), middle.subplots(1, 6), strict=True):
    run = jc.minimize(rosenbrock, rosenbrock.start, method=method, tol=1e-6, history=True)
    print(f"{name}, {run.nit} steps: {run.x.round(4)} (exact: {rosenbrock.minimizers[0]})")
    paths[name] = run
    jc.plot.path(rosenbrock, run, view=((-1.5, 1.5), (-0.4, 2)), ax=ax).set_title(name)
    ax.label_outer()
jc.plot.convergence(paths, measure="fun", minimum=0, ax=rates).set_title("Rosenbrock's valley")

kinds = [[3.0, 0.2], [0.2, 1.0]], [[2.0, 0.5], [0.5, -1.0]], [[2.0, 0.0], [0.0, 0.0]]
for hessian, ax in zip(kinds, bottom.subplots(1, 3, subplot_kw={"projection": "3d"}), strict=True):
    jc.plot.surface(quadratic, [0, 0], np.array(hessian), ax=ax)
figure.savefig("zigzag.png")
