"""Whichever schedule runs a batch, the answers are the same, and no cost fails to compile."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxopt_course as jc
from jaxopt_course.core.rarely import rarely
from jaxopt_course.core.status import Reason
from jaxopt_course.engine.batching import kernel, schedule
from jaxopt_course.engine.batching.rewrite import respelled, with_folded_vectors
from jaxopt_course.tracing.jaxprs import Program, equations
from tests.harness import both_precisions

TARGET = np.array([0.5, 1.0, 1.5])
MATRIX = np.array([[2.0, 1, 0], [1, 3, 1], [0, 1, 4]])
KERNEL_IS_AVAILABLE = kernel.fits_one_kernel(Program.trace(jnp.sin, 1.0)[0])


def needs_the_runtime(x):
    error = x - TARGET
    return (
        jnp.sum(error[np.array([0, 2, 2, 1])] ** 2)
        + jnp.sum(jnp.sort(error) ** 2)
        + jnp.sum(jnp.fft.rfft(error).real ** 2)
        + error @ jnp.linalg.solve(MATRIX, error)
    )


@pytest.mark.thorough
def test_costs_that_cannot_be_one_kernel_still_run():
    starts = np.random.default_rng(0).normal(size=(523, 3))
    batch = jax.jit(jax.vmap(lambda x0: jc.minimize(needs_the_runtime, x0)))(starts)
    assert batch.success.all()
    assert_allclose(batch.x, np.broadcast_to(TARGET, (523, 3)), atol=1e-12)


@pytest.mark.thorough
@pytest.mark.parametrize("size", [0, 1, 300_000])
def test_batches_of_extreme_size(size):
    centres = np.arange(size, dtype=float)
    solve = jax.vmap(lambda c: jc.minimize(lambda x: (x - c) ** 2, -1.0, tol=1e-6).x)
    assert_allclose(solve(centres), centres, atol=1e-6)


def is_one_kernel(text):
    entry = text[text.index("ENTRY") :]
    return "xla_cpu_small_call" in entry and " while(" not in entry


@pytest.mark.thorough
@pytest.mark.skipif(not KERNEL_IS_AVAILABLE, reason="This JAX has no single kernel.")
def test_each_device_of_a_shard_map_gets_the_single_kernel():
    mesh, rows = jax.sharding.Mesh(jax.devices()[:1], ("starts",)), jax.P("starts")
    solve = jax.vmap(lambda x0: jc.minimize(jc.problems.rosenbrock, x0).x)
    spread = jax.shard_map(solve, mesh=mesh, in_specs=rows, out_specs=rows, check_vma=False)
    starts = np.zeros((64, 2))
    program = jax.jit(spread).lower(starts).compile()
    assert is_one_kernel(program.as_text())
    assert_allclose(program(starts), 1, atol=1e-6)


@pytest.mark.thorough
@pytest.mark.skipif(not KERNEL_IS_AVAILABLE, reason="This JAX has no single kernel.")
def test_a_plain_vmap_gets_the_single_kernel_unless_it_is_switched_off(monkeypatch):
    def compiled():
        solve = jax.vmap(lambda x0: jc.minimize(jc.problems.rosenbrock, x0).x)
        return jax.jit(solve).lower(np.zeros((64, 2))).compile().as_text()

    assert is_one_kernel(compiled())
    monkeypatch.setenv("JAXOPT_COURSE_SINGLE_KERNEL", "0")
    assert "f64[64,2,2]" in compiled()  # A Hessian for each start: they run in lockstep.


@both_precisions(np.float32)
def test_every_allowed_operation_compiles_inside_the_kernel(dtype):
    def everything(x):
        unary = "abs sign floor ceil round square sqrt exp exp2 expm1 log log1p sin cos tan tanh"
        parts = [getattr(jnp, name)(x) for name in [*unary.split(), "arctan", "flip", "copy"]]
        parts += [lax.rsqrt(x), lax.logistic(x), lax.erf(x), x**x, x**3, jnp.arctan2(x, 1 - x)]
        parts += [x % 0.3, lax.clamp(x / 2, x * x, x), jnp.roll(x, 1), jnp.pad(x[1:], (1, 0))]
        rarer = "cbrt log2 arcsin arccos sinh cosh arcsinh arctanh cumsum"
        parts += [getattr(jnp, name)(x) for name in rarer.split()]
        parts += [lax.erfc(x), lax.lgamma(x), lax.digamma(x), jnp.arccosh(1 + x)]
        parts += [jnp.tile(x[:8], 8), x[np.arange(64) ** 2 % 64]]
        parts[-1] += jax.grad(lambda x: lax.erf(x).sum())(x)
        table = jnp.stack([a + b for a, b in zip(parts[::2], parts[1::2], strict=False)])
        table += parts[-1][None, :]
        row = table[jnp.argmax(x) % 3] + table[jnp.argmin(x) % 3]
        square = x[:32, None] + x[None, :64]
        scalars = x @ x + jnp.prod(x[:9]) + x.max() + x.min() + (square @ x[:64]) @ x[:32]
        return table.sum(0) + row + scalars + (x[:32] @ square).sum() + jnp.all(x > 0)

    batch = np.random.default_rng(0).uniform(0.1, 1, (3, 64)).astype(dtype)
    assert kernel.fits_one_kernel(Program.trace(everything, batch[0])[0]) == KERNEL_IS_AVAILABLE
    fused = jax.jit(kernel.as_one_kernel(lambda batch: lax.map(everything, batch)))(batch)
    assert_allclose(fused, jax.jit(jax.vmap(everything))(batch), rtol=100 * np.finfo(dtype).eps)


@both_precisions(np.float32)
def test_respelled_sums_products_and_scatters_keep_their_values(dtype):
    indices = np.array([3, 0, 3, 99, -1])  # With a repeat, and one that is out of range.

    def operations(x):
        grid, cube = x[:60].reshape(6, 10), x[:60].reshape(3, 4, 5)
        return [
            jnp.sum(x),
            jnp.sum(x[:66].reshape(33, 2), axis=0),
            x @ x,
            jnp.sum(jnp.outer(x, x), axis=0),
            jnp.sum(jnp.outer(x, x)[:, :, None] * x[None, None, :3], axis=2),
            jnp.max(x),
            grid @ grid.T,
            jnp.tile(grid, (5, 1)) @ jnp.tile(grid.T, (1, 4)),
            jnp.einsum("ijk,ilk->ilj", cube, cube + 1),
            x.at[indices].add(x[:5]),
            x.at[indices].add(x[:5], mode="clip"),
            grid.at[1:3, indices[:2]].set(grid[:2, :2]),
            jax.vmap(lambda row, i: row.at[i].add(1))(grid[:5], indices),
            jax.grad(lambda x: jnp.sum(x[indices[:3]] ** 3))(x),
        ]

    batch = np.random.default_rng(0).uniform(0.1, 1, (2, 67)).astype(dtype)
    program, captured = Program.trace(operations, batch[0])
    small = respelled(program)
    assert not kernel.fits_one_kernel(program)
    assert kernel.fits_one_kernel(small) == KERNEL_IS_AVAILABLE
    fused = kernel.as_one_kernel(lambda batch: lax.map(lambda x: small(captured, x), batch))
    for got, expected in zip(jax.jit(fused)(batch), jax.vmap(operations)(batch), strict=True):
        assert_allclose(got, expected, rtol=100 * np.finfo(dtype).eps, strict=True)


@pytest.mark.thorough
def test_an_argument_that_the_cost_ignores_inside_a_loop_and_a_branch():
    def solve(x, unused):
        return jc.minimize(lambda x, _: jnp.sum((x - 3) ** 2), x, (unused,), bounds=(0, 9)).x

    def program(x, unused):
        def step(x):
            return jax.lax.cond(x[1] > 0, solve, lambda x, _: x + 1, x, unused)

        return jax.lax.while_loop(lambda x: x[0] < 2, step, x)

    assert_allclose(jax.jit(program)(jnp.ones(2), jnp.ones(2, "uint32")), 3)


@pytest.mark.parametrize("rewrite", [respelled, with_folded_vectors])
def test_an_equation_with_a_parameter_that_its_rule_does_not_know_is_left_alone(rewrite):
    def operations(d, half):
        wide = jnp.dot(half, half, preferred_element_type=jnp.float32)
        return d.at[0].apply(jnp.exp), wide

    arguments = jnp.array([1.0, 2.0]), jnp.full(300, 300, jnp.float16)
    program, captured = Program.trace(operations, *arguments)
    applied, wide = rewrite(program)(captured, *arguments)
    assert_allclose([*applied, wide], [np.e, 2, 2.7e7], rtol=1e-6)


def test_the_switch_turns_off_the_rewriting_of_a_single_solve(monkeypatch):
    def text():
        solve = jax.jit(lambda x0: jc.minimize(lambda x: jnp.sum(jnp.cosh(x)), x0).x)
        return str(solve.lower(np.ones(300)).as_text())

    assert "x75xf64>" in text()  # A sum of 300, folded twice.
    monkeypatch.setenv("JAXOPT_COURSE_SINGLE_KERNEL", "0")
    assert "x75xf64>" not in text()


@pytest.mark.thorough
@pytest.mark.parametrize(("rescue", "sites"), [(False, 3), (True, 5)])
def test_a_sine_is_computed_once_for_each_evaluation(rescue, sites):
    """It is in the loop, the Hessian and Newton's steps, and in two of the rescue's tests."""

    def residuals(p, y):
        return p[0] * jnp.cos(p[1] * np.linspace(0, 5, 20) + p[2]) - y

    fit = jax.vmap(lambda y: jc.least_squares(residuals, np.ones(3), (y,), rescue=rescue).x)
    text = jax.jit(fit).lower(np.ones((2, 20))).compile().as_text()
    assert 0 < text.count(" sine(") <= sites


def test_lockstep_skips_a_branch_that_no_solve_takes():
    taken = []

    def negated(x):
        taken.append(x)
        return -x

    def choose(x):
        return rarely(x < 0, lambda: jax.pure_callback(negated, x, x, vmap_method="sequential"), x)

    batch = jax.jit(jax.vmap(choose))
    assert batch(np.array([1, 2], "f")).tolist() == [1, 2] and not taken
    assert batch(np.array([1, -2], "f")).tolist() == [1, 2] and taken


def always_run(jaxpr):
    """The primitives in a program's loops that no branch can skip."""
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        if equation.primitive.name != "cond":
            for inner in jax.extend.core.jaxprs_in_params(equation.params):
                yield from always_run(inner)


def ring(x):
    return x**3 + jnp.roll(x, 1) - 2


@pytest.mark.parametrize(
    ("prepare", "rare"),
    [
        (lambda: jc.root.prepare(ring, np.zeros(20), method="newton"), "svd"),
        (lambda: jc.root.prepare(ring, np.zeros(20), method="dogleg"), "svd"),
        (lambda: jc.root.prepare(ring, np.zeros(20), method="broyden"), "lu"),
        (lambda: jc.least_squares.prepare(ring, np.zeros(20)), "svd"),
        (lambda: jc.linprog.prepare(np.ones(99), -np.eye(99), -np.ones(99)), "lu"),
    ],
    ids=["newton", "dogleg", "broyden", "fit", "simplex"],
)
def test_no_rare_factorisation_runs_on_every_trip_in_lockstep(prepare, rare):
    plan, start, problem, limits, _ = prepare()
    starts = np.stack([problem.flatten(start)] * 2)
    lockstep = jax.make_jaxpr(jax.vmap(plan.loop(problem, limits).solve))(starts).jaxpr
    assert rare in {equation.primitive.name for equation in equations(lockstep)}
    assert rare not in set(always_run(lockstep))


def test_a_gpu_gets_the_products_of_a_batch_at_full_precision():
    features = np.random.default_rng(0).normal(size=(500, 20)).astype("f")

    def solve(y):
        return jc.minimize(lambda w: jnp.mean((features @ w - y) ** 2), np.zeros(20, "f")).x

    traced = jax.jit(jax.vmap(solve)).trace(np.ones((4, 500), "f"))
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert any("500x20" in line for line in products)
    assert all("HIGHEST" in line for line in products)


@pytest.mark.parametrize("count", [None, 4], ids=["alone", "batch"])
def test_a_cpu_gets_products_at_the_precision_that_it_vectorises(count):
    features = np.random.default_rng(0).normal(size=(500, 20))

    def solve(y):
        return jc.minimize(
            lambda w: jnp.mean((features @ w - y) ** 2), np.zeros(20), rescue=False
        ).x

    run, y = (jax.vmap(solve), np.ones((count, 500))) if count else (solve, np.ones(500))
    text = jax.jit(run).trace(y).lower(lowering_platforms=("cpu",)).as_text()
    assert "stablehlo.dot_general" in text and "HIGHEST" not in text


@pytest.mark.thorough
@pytest.mark.skipif(not KERNEL_IS_AVAILABLE, reason="This JAX has no single kernel.")
@pytest.mark.parametrize(
    ("operation", "fits"),
    [
        (lambda x: jnp.sum(jnp.exp(x[: kernel.LARGEST_REDUCED])), True),
        (lambda x: jnp.sum(jnp.exp(x[:4096])), False),
        (lambda x: x[:4096] @ x[1:4097], False),
        (lambda x: x[: kernel.LARGEST_OPERAND].reshape(2, -1) @ x[:4096], True),
        (lambda x: jnp.sin(x) * x, True),
    ],
    ids=["sum", "longer-sum", "dot", "product", "elementwise"],
)
def test_the_largest_operations_that_a_kernel_takes(operation, fits):
    batch = np.random.default_rng(0).uniform(size=(2, kernel.LARGEST_ARRAY))
    assert kernel.fits_one_kernel(Program.trace(operation, batch[0])[0]) == fits
    if fits:
        fused = jax.jit(kernel.as_one_kernel(lambda batch: lax.map(operation, batch)))(batch)
        assert_allclose(fused, jax.vmap(operation)(batch), rtol=1e-13)


@pytest.mark.thorough
@pytest.mark.skipif(jax.__version_info__ not in kernel.TAKES_ATTRIBUTE, reason="XLA decides.")
def test_a_large_batch_of_fits_runs_in_kernels():
    t, rates = np.linspace(0, 2, 600), np.linspace(0.5, 2, 128)

    def fit(rate):
        return jc.least_squares(lambda p: p[0] * jnp.exp(-p[1] * t) - jnp.exp(-rate * t), [2, 1]).x

    lowered = jax.jit(jax.vmap(fit)).lower(rates)
    marked = [line for line in lowered.as_text().splitlines() if 'small_call = "true"' in line]
    assert len(marked) == (2 if jax.__version_info__ >= kernel.FIRST_AUTOMATIC else 1)
    assert_allclose(lowered.compile()(rates).T, [np.ones(128), rates], rtol=1e-12)


@pytest.mark.thorough
@pytest.mark.skipif(jax.__version_info__ < kernel.FIRST_AUTOMATIC, reason="It makes one kernel.")
def test_a_solve_in_a_few_kernels_restarts_beyond_a_saddle_and_keeps_its_history(monkeypatch):
    monkeypatch.setattr(schedule, "LARGE_BATCH", 0)

    def solve(start):
        return jc.minimize(lambda x: (x[0] ** 2 - 1) ** 2 + x[1] ** 2, start, history=True)

    starts = np.array([[0.0, 1.0], [2.0, 1.0], [np.nan, 0.0]])
    batch = jax.jit(jax.vmap(solve))(starts)
    assert batch.success.tolist() == [True, True, False]
    assert_allclose(np.abs(batch.x[:2]), [[1, 0], [1, 0]], atol=1e-12)
    assert_allclose(batch.history.x[:2, 0], starts[:2])
    assert_allclose(batch.history.x[0, batch.nit[0]], batch.x[0])


@pytest.mark.thorough
@pytest.mark.skipif(jax.__version_info__ not in kernel.TAKES_ATTRIBUTE, reason="XLA decides.")
def test_the_loop_is_a_kernel_even_if_the_verdict_needs_lapack():
    generator = np.random.default_rng(0)
    features, answers = generator.normal(size=(100, 12)), generator.normal(size=(32, 12, 3))

    def solve(answer):
        shares = jax.nn.softmax(features @ answer)

        def cost(w):
            fit = jnp.sum(shares * jax.nn.log_softmax(features @ w))
            return jnp.sum((w - answer) ** 2) - fit

        return jc.minimize(cost, np.zeros((12, 3)))

    lowered = jax.jit(jax.vmap(solve)).lower(answers)
    assert 'small_call = "true"' in lowered.as_text() and "lapack" in lowered.as_text()
    batch = lowered.compile()(answers)
    assert batch.success.all()
    assert_allclose(batch.x, answers, atol=1e-12)


def test_no_call_inside_the_kernel_inherits_its_attribute():
    def total(x):
        return lax.scan(lambda carry, term: (carry + jnp.where(term > 0, term, 0), None), 0.0, x)[0]

    lines = jax.jit(kernel.as_one_kernel(total)).lower(np.ones(3)).as_text().splitlines()
    marked = [line for line in lines if "call @" in line and 'small_call = "true"' in line]
    assert len(marked) == (jax.__version_info__ in kernel.TAKES_ATTRIBUTE)


@pytest.mark.thorough
def test_in_lockstep_a_solve_that_has_ended_does_not_run_again():
    """There it goes through each round that another solve needs, whose outcome is then dropped."""
    task = jc.minimize.prepare(jnp.cosh, 9.0)
    loop = task.plan.loop(task.problem, task.limits)
    fresh = loop.prepare(jnp.array([9.0]))
    trips = jax.jit(lambda reason: loop._round(fresh._replace(reason=reason)).nfev)
    assert trips(jnp.int32(Reason.RUNNING)) > 5 and trips(jnp.int32(Reason.ROUNDING_FLOOR)) == 0
