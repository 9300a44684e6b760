"""CMA-ES: sample a normal distribution, and move and reshape it toward its lowest samples.

A generation draws λ points x = m + σAz with z ~ N(0, I), and weights them by their rank. Then

    m ← m + σA⟨z⟩                              where ⟨z⟩ = Σ w⁺z, over the better half
    p ← (1 − c_σ)p + √(c_σ(2 − c_σ)μ)·⟨z⟩      the path of the recent steps
    A ← A(I + ½c₁(ppᵀ − I) + ½c_μ Σ w(zzᵀ − I))
    σ ← σ·exp((c_σ/d_σ)(‖p‖/E‖z‖ − 1))

The covariance is AAᵀ. Updating its factor (Beyer and Sendhoff) needs no eigendecomposition, and
half the digits. The rates are Hansen's. With many unknowns, A is kept diagonal. A sample outside
the box is evaluated at the nearest point inside, and ranked with a penalty for the distance.

A large population averages ripples away and follows the valley beneath them, so λ grows from one
restart to the next. Where there is no such valley, small populations that begin narrow do better,
so some restarts are of those. A job always draws the same number of points: those of one large
run, or of several smaller ones. They come in tiles, and each tile has a copy of its run's state.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_course.linalg.products import finite_part
from jaxopt_course.nonconvex.box import place, to_units, values_at
from jaxopt_course.nonconvex.draws import normal, uniform
from jaxopt_course.nonconvex.problem import Ends, Landscape
from jaxopt_course.nonconvex.restarts import MOST_ENDS, Job, Restarts, Setting, has_collapsed

TILE = 16  # Also the smallest population.
POINTS_PER_UNKNOWN, FEWEST_POINTS, MOST_NUMBERS = 25, 64, 2**14  # In one generation of a job.
GENERATIONS_PER_UNKNOWN, FEWEST_GENERATIONS, MOST_GENERATIONS = 25, 100, 600
LARGEST_FULL = 50  # The most unknowns for which A is a full matrix.
# The region in which a run begins is this many standard deviations wide.
DEVIATIONS = 5
NARROW, NARROWEST = 0.25, 0.1  # Such regions, as shares of the box.
PENALTY = 2  # Enough to keep the mean inside, and little enough to let it reach a wall.
# A run is given up when it lies this many times the range of its values above the best.
FAR_BEHIND = 30

_product = partial(jnp.matmul, precision=lax.Precision.HIGHEST)


class Distribution(NamedTuple):
    mean: Array  # In the unit cube.
    sigma: Array
    factor: Array  # A, or its diagonal.
    path: Array


class Rates(NamedTuple):
    weights: Array  # By rank. Those of the better half are positive, and add up to one.
    mu: Array  # The effective number of parents.
    c_sigma: Array
    d_sigma: Array
    c_one: Array
    c_mu: Array


class Runs(NamedTuple):
    """All but the age have a row for each tile."""

    age: Array  # In generations.
    distribution: Distribution
    points: Array  # The lowest so far.
    values: Array
    is_done: Array


@dataclass(frozen=True, kw_only=True)
class CMAES(Restarts):
    """Restarts of CMA-ES with growing populations."""

    def jobs(self, problem: Landscape, index: int) -> list[Job]:
        return restart_jobs(problem.size, index)


def restart_jobs(n: int, index: int) -> list[Job]:
    """A round of restarts: two wide jobs, a narrower one, and one of the smallest populations."""
    most = count_points(n)
    first, second = (min(max(most * 2 ** (2 * index + k) // 4, TILE), most) for k in (0, 1))
    settings = [
        Setting(NARROWEST, TILE, is_local=index % 2 == 1),  # It is the slowest, so it goes first.
        Setting(1.0, first),
        Setting(1.0, second),
        Setting(NARROW * (2 if index % 2 else 1), first, is_local=index > 0),
    ]
    return [Job(adapt, setting) for setting in settings]


def count_points(n: int) -> int:
    """The largest population, which is a power of two."""
    wanted = 2 ** round(math.log2(max(POINTS_PER_UNKNOWN * n, FEWEST_POINTS)))
    return min(wanted, TILE * MOST_ENDS, 2 ** int(math.log2(MOST_NUMBERS / n)))


def adapt(problem: Landscape, setting: Setting, best: Array, value: Array, key: Array) -> Ends:
    """As many runs of `setting.population` as make up `count_points`, until all have ended."""
    n, dtype, seed = problem.size, best.dtype, jax.random.key_data(key)
    size, tiles = count_points(n), count_points(n) // TILE
    generations = min(max(GENERATIONS_PER_UNKNOWN * n, FEWEST_GENERATIONS), MOST_GENERATIONS)
    rates = _rates(n, setting.population, size, dtype)
    run_of_tile = jnp.arange(tiles) * TILE // setting.population
    same_run = (run_of_tile[:, None] == run_of_tile[None, :]).astype(dtype)

    def generation(runs: Runs) -> Runs:
        z = normal(seed, runs.age + 1, (tiles, TILE, n)).astype(dtype)
        units = jax.vmap(_sample)(runs.distribution, z)
        points = place(problem, units.reshape(size, n))
        points, values = points.reshape(z.shape), values_at(problem, points).reshape(tiles, TILE)
        penalised = values + jax.vmap(_penalties)(units, values)
        weights = rates.weights[_ranks(penalised.ravel(), jnp.repeat(run_of_tile, TILE))]

        moments = jax.vmap(_moments)(z, weights.reshape(tiles, TILE))
        pooled = (_product(same_run, m.reshape(tiles, -1)).reshape(m.shape) for m in moments)
        distribution = jax.vmap(partial(_update, rates))(runs.distribution, *pooled)

        leaders, lowest = jax.vmap(lambda x, v: (x[v.argmin()], v.min()))(points, values)
        is_behind = lowest - jnp.minimum(value, runs.values.min()) > FAR_BEHIND * jnp.ptp(values, 1)
        return Runs(
            runs.age + 1,
            distribution,
            jnp.where((lowest < runs.values)[:, None], leaders, runs.points),
            jnp.minimum(lowest, runs.values),
            runs.is_done | is_behind | jax.vmap(partial(has_collapsed, problem))(points, values),
        )

    anywhere = 0.5 + (1 - setting.width) * (uniform(seed, 0, (tiles, n))[run_of_tile] - 0.5)
    means = jnp.where(setting.is_local, to_units(problem, best)[None, :], anywhere.astype(dtype))
    first = Runs(
        jnp.int32(0),
        jax.vmap(lambda m: Distribution(m, setting.width / DEVIATIONS, _identity(m), 0 * m))(means),
        place(problem, means),
        jnp.full(tiles, jnp.inf, dtype),
        jnp.zeros(tiles, bool),
    )
    last = lax.while_loop(lambda r: (r.age < generations) & ~r.is_done.all(), generation, first)
    return Ends(last.points, last.values, last.age * size)


def _sample(d: Distribution, z: Array) -> Array:
    return d.mean[None, :] + d.sigma * _times(z, d.factor.T)


def _penalties(units: Array, values: Array) -> Array:
    """For the squared distance from the box, in the units of the samples and of their values."""
    outside = jnp.sum((units - jnp.clip(units, 0, 1)) ** 2, axis=1)
    scale = jnp.std(values, where=values < jnp.inf) / jnp.var(units, axis=0).mean()
    return finite_part(PENALTY * scale * outside / units.shape[1] ** 0.5)


def _moments(z: Array, weights: Array) -> tuple[Array, Array]:
    """⟨z⟩ and Σ w(zzᵀ − I)."""
    return _product(jnp.maximum(weights, 0), z), _excess_scatter(z, weights)


def _update(r: Rates, d: Distribution, step: Array, scatter: Array) -> Distribution:
    n = len(step)
    mean = d.mean + d.sigma * _times(step[None, :], d.factor.T)[0]
    path = (1 - r.c_sigma) * d.path + jnp.sqrt(r.c_sigma * (2 - r.c_sigma) * r.mu) * step
    change = _excess_scatter(path[None, :], r.c_one[None]) + r.c_mu * scatter
    factor = d.factor + _times(d.factor, change) / 2
    expected_length = n**0.5 * (1 - 1 / (4 * n) + 1 / (21 * n**2))
    sigma = d.sigma * jnp.exp(r.c_sigma / r.d_sigma * (jnp.linalg.norm(path) / expected_length - 1))
    # Samples that nearly all lay outside the box would tell nothing.
    return Distribution(mean, jnp.minimum(sigma, 0.5 / jnp.abs(factor).max()), factor, path)


def _rates(n: int, population: Array, size: int, dtype: jnp.dtype) -> Rates:
    rank = jnp.arange(1, size + 1, dtype=dtype)
    raw = jnp.where(rank <= population, jnp.log((population + 1).astype(dtype) / (2 * rank)), 0)
    better, worse = jnp.maximum(raw, 0), jnp.maximum(-raw, 0)
    better, worse = better / better.sum(), worse / worse.sum()
    mu = 1 / jnp.sum(better**2)
    c_sigma = (mu + 2) / (n + mu + 5)
    d_sigma = 1 + c_sigma + 2 * jnp.maximum(jnp.sqrt((mu - 1) / (n + 1)) - 1, 0)
    haste = 1 if n <= LARGEST_FULL else (n + 2) / 3  # A diagonal has less to learn.
    c_one = haste * 2 / ((n + 1.3) ** 2 + mu)
    c_mu = jnp.minimum(haste * 2 * (mu - 1.75 + 1 / mu) / ((n + 2) ** 2 + mu), 1 - c_one)
    # The worse half shrinks the covariance, by no more than the update has left of the old one.
    weights = better - jnp.minimum((1 - c_mu) / c_mu, 1) * worse
    return Rates(weights, mu, c_sigma, d_sigma, c_one, c_mu)


def _ranks(values: Array, runs: Array) -> Array:
    """Each value's place within its run. Comparing all pairs is quicker than XLA's sort."""
    a, b, order = values[:, None], values[None, :], jnp.arange(len(values), dtype=jnp.int32)
    precedes = (a < b) | ((a == b) & (order[:, None] < order[None, :]))
    precedes &= runs[:, None] == runs[None, :]
    return jnp.sum(precedes, axis=0, dtype=jnp.float32).astype(jnp.int32)


def _excess_scatter(z: Array, weights: Array) -> Array:
    """Σ w(zzᵀ − I) over the rows of z, or its diagonal."""
    identity = _identity(z[0])
    scatter = _product(z.T, weights[:, None] * z) if identity.ndim == 2 else _product(weights, z**2)
    return scatter - weights.sum() * identity


def _identity(like: Array) -> Array:
    n = len(like)
    return jnp.eye(n, dtype=like.dtype) if n <= LARGEST_FULL else jnp.ones_like(like)


def _times(a: Array, b: Array) -> Array:
    """The product with a matrix b, or with the diagonal one that it stands for."""
    return _product(a, b) if b.ndim == 2 else a * jnp.broadcast_to(b, a.shape)
