"""Find all four minima of Himmelblau's function from a thousand starts, and time optax on it."""

import jax
import optax
from jax import Array

import jaxopt_course as jc


def himmelblau(point: Array) -> Array:
    x, y = point
    return (x**2 + y - 11) ** 2 + (x + y**2 - 7) ** 2


starts = jax.random.uniform(jax.random.key(0), (1000, 2), minval=-5, maxval=5)

minima = jc.multistart(himmelblau, starts).minima
for (x, y), count in sorted(zip(minima.x.tolist(), minima.count.tolist(), strict=True)):
    print(f"minimum at ({x:5.2f}, {y:5.2f}), reached from {count} starts")

print()
print(
    jc.compare(himmelblau, starts, methods={"jaxopt_course": None, "optax L-BFGS": optax.lbfgs()})
)
