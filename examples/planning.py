"""How many tables and chairs should a workshop make? A linear program with made-up figures.

The simplex method walks around the edge of the feasible region, and the interior-point method
cuts through it. In whole numbers, the best plan is not the fractional one rounded.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np
import scipy.optimize

import jaxopt_course as jc

jax.config.update("jax_enable_x64", True)
PROFIT = np.array([50.0, 40.0])
NEEDS = np.array([[6.0, 1.0], [7.0, 4.0], [3.0, 5.0], [1.0, 6.0]])  # Of four stocks, for each item.
STOCKS = np.array([45.0, 58.0, 44.0, 50.0])

runs = {}
check = scipy.optimize.linprog(-PROFIT, NEEDS, STOCKS)
for method in ("simplex", "interior-point"):
    runs[method] = jc.linprog(-PROFIT, NEEDS, STOCKS, method=method, history=True)
    print(f"{method}: {runs[method].x.round(5)} (HiGHS: {check.x.round(5)})")
worth = runs["simplex"].multipliers.ineq
print(f"worth of more stock: {worth.round(4)} (HiGHS: {abs(check.ineqlin.marginals).round(4)})")

whole = jc.linprog(-PROFIT, NEEDS, STOCKS, integrality=1)
check = scipy.optimize.linprog(-PROFIT, NEEDS, STOCKS, integrality=1)
print(f"in whole numbers: {whole.x} (HiGHS: {check.x.round(5)})")

figure, ax = plt.subplots(figsize=(7, 6), layout="constrained")
plans = np.indices((10, 10)).reshape(2, -1).T
ax.plot(*plans[np.all(plans @ NEEDS.T <= STOCKS, axis=1)].T, ".", color="0.5", markersize=4)
ax.plot(*whole.x, "D", color="C3", label="best in whole numbers")
jc.plot.path(
    lambda x: -PROFIT @ x,
    runs,
    bounds=(0, None),
    ineq=lambda x: STOCKS - NEEDS @ x,
    view=((-0.5, 10), (-0.5, 10)),
    ax=ax,
)
ax.set(xlabel="tables", ylabel="chairs", title="Plans, with lines of equal profit")
figure.savefig("planning.png")
