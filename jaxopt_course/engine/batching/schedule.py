"""Choosing how a batch of solves runs, behind the user's plain `jax.vmap`.

JAX's own rule runs a batch in lockstep: every solve takes as many trips as the slowest, through
both sides of every branch. That suits a GPU. A CPU does better to run small solves one after
another inside one kernel or a few, larger ones with a kernel for each loop, and others in lockstep
chunks that fit its cache.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxopt_course.differences.primitive import HOST_CALL
from jaxopt_course.engine.batching.chunks import Leaves, in_chunks
from jaxopt_course.engine.batching.kernel import (
    FIRST_AUTOMATIC,
    LARGEST_OPERAND,
    as_one_kernel,
    is_switched_off,
)
from jaxopt_course.engine.batching.loops import for_one_kernel, with_small_loops_as_kernels
from jaxopt_course.engine.batching.platforms import by_platform
from jaxopt_course.engine.batching.rewrite import for_lockstep, with_folded_vectors
from jaxopt_course.engine.batching.stretches import in_a_few_kernels
from jaxopt_course.tracing.jaxprs import Program, equations
from jaxopt_course.tracing.meshes import require_whole_batch

# A chunk holds as many solves as keep its largest array near this many entries, within limits.
CHUNK_ENTRIES = 2**15
LARGEST_CHUNK = 256
SMALLEST_CHUNK_WITH_PRODUCTS = 32
# Beside arrays of more entries than this, the time to dispatch an operation matters little.
LONG_ARRAY = 2048
# A batch whose largest arrays have fewer entries than this in all would gain a few milliseconds
# from a kernel. So it gets one only if its arrays are short, and on a JAX that makes kernels
# unasked, only if XLA chooses to.
LARGE_BATCH = 2**17

Mapped = Sequence[bool]
# It runs a program on its leaves, over the first axis of those that are mapped.
Schedule = Callable[[Mapped, Leaves], Any]


class _Spellings:
    """A program, and its other spellings, each made only if a schedule asks for it."""

    def __init__(self, program: Program) -> None:
        self.usual, self._may_rewrite = program, not is_switched_off()

    @cached_property
    def folded(self) -> Program:
        return with_folded_vectors(self.usual) if self._may_rewrite else self.usual

    @cached_property
    def lockstep(self) -> Program:
        return for_lockstep(self.usual) if self._may_rewrite else self.usual

    @cached_property
    def small(self) -> Program | None:
        """Respelled for a single kernel, if it fits one."""
        return for_one_kernel(self.usual) if self._may_rewrite else None

    @cached_property
    def divided(self) -> Program | None:
        """The same, as a few kernels."""
        return self.small and in_a_few_kernels(self.small)

    @cached_property
    def with_kernels(self) -> Program | None:
        """With a kernel for each small loop, if the method's is one."""
        return with_small_loops_as_kernels(self.usual) if self._may_rewrite else None


def with_batching(program: Program, schedule: Schedule | None = None) -> Callable[..., Any]:
    """A function that runs the program, and chooses its own schedule under `vmap`."""
    chosen = schedule or best_schedule(program)

    def run(captured: Sequence[Array], *arguments: Any) -> Any:
        # A batched `cond` batches constants too, and `custom_vmap` allows that only for arguments.
        return scheduled(chosen, [*program.constants(captured), *jax.tree.leaves(arguments)])

    return run


def run_alone(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, for a single solve that no `vmap` will meet."""
    program, captured = Program.trace(function, *arguments)
    leaves = [*program.constants(captured), *jax.tree.leaves(arguments)]
    return best_schedule(program)([False] * len(leaves), leaves)


def scheduled(schedule: Schedule, leaves: Leaves) -> Any:
    return _batchable(schedule, (False,) * len(leaves))(*map(jnp.asarray, leaves))


def best_schedule(program: Program) -> Schedule:
    """In lockstep a black box would be called for solves that have ended, or in unused branches."""
    if HOST_CALL in program.primitives:
        return one_at_a_time(program)
    return partial(_schedule, _Spellings(program))


def one_at_a_time(program: Program) -> Schedule:
    def schedule(mapped: Mapped, leaves: Leaves) -> Any:
        lanes, fill = list(compress(leaves, mapped)), partial(filled, mapped, leaves)
        return lax.map(lambda lane: program.on(fill(lane)), lanes) if lanes else program.on(leaves)

    return schedule


def filled(mapped: Mapped, leaves: Leaves, lane: Leaves) -> Leaves:
    """The leaves, with one solve's own in place of the mapped ones."""
    own = iter(lane)
    return [next(own) if m else leaf for leaf, m in zip(leaves, mapped, strict=True)]


def _batchable(schedule: Schedule, mapped: Mapped) -> Any:
    """The solve over the leading axis of the `mapped` leaves. A further `vmap` joins that axis."""

    @custom_vmap
    def batch(*leaves: Array) -> Any:
        return schedule(mapped, leaves)

    @batch.def_vmap
    def rule(size: int, is_outer: Sequence[bool], *leaves: Array) -> tuple[Any, Any]:
        either = [a or b for a, b in zip(is_outer, mapped, strict=True)]
        kinds = list(zip(leaves, is_outer, mapped, strict=True))
        inner = next((leaf.shape[int(outer)] for leaf, outer, inner in kinds if inner), None)
        if inner is None:
            out = _batchable(schedule, either)(*leaves)
        else:
            merged = _batchable(schedule, either)(*(_merge(*k, size, inner) for k in kinds))
            out = jax.tree.map(lambda a: a.reshape(size, inner, *a.shape[1:]), merged)
        return out, jax.tree.map(lambda _: True, out)

    return batch


def _merge(leaf: Array, is_outer: bool, is_inner: bool, outer: int, inner: int) -> Array:
    if not (is_outer or is_inner):
        return leaf
    leaf = leaf if is_outer else leaf[None]
    leaf = leaf if is_inner else leaf[:, None]
    shape = leaf.shape[2:]
    return jnp.broadcast_to(leaf, (outer, inner, *shape)).reshape(outer * inner, *shape)


def _schedule(programs: _Spellings, mapped: Mapped, leaves: Leaves) -> Any:
    def each(program: Program, over: Callable[..., Any], leaves: Leaves) -> Any:
        lanes = list(compress(leaves, mapped))
        return over(lambda lane: program.on(filled(mapped, leaves, lane)), lanes)

    usual, lanes = programs.usual, list(compress(leaves, mapped))
    if not lanes:
        if programs.folded.jaxpr is usual.jaxpr:
            return usual.on(leaves)
        on_cpu, elsewhere = programs.folded.on, usual.on
    else:
        require_whole_batch(lanes)
        elsewhere = partial(each, usual, lambda solve, lanes: jax.vmap(solve)(lanes))
        on_cpu = _batch_on_cpu(programs, each, len(lanes[0]))
    if usual.jaxpr.effects:
        return lax.platform_dependent(leaves, cpu=on_cpu, default=elsewhere)
    return by_platform(on_cpu, elsewhere, leaves)


def _batch_on_cpu(programs: _Spellings, each: Callable[..., Any], count: int) -> Callable[..., Any]:
    largest = programs.usual.largest_array
    is_large = count * largest >= LARGE_BATCH
    if count and (is_large or largest <= LONG_ARRAY) and programs.small:
        in_turn = partial(each, programs.small, lax.map)
        if jax.__version_info__ < FIRST_AUTOMATIC:
            return as_one_kernel(in_turn)
        return partial(each, programs.divided, lax.map) if is_large else in_turn
    if is_large and programs.with_kernels:
        return partial(each, programs.with_kernels, lax.map)
    size = _chunk_size(programs.usual)
    program = programs.folded if size == 1 else programs.lockstep
    return partial(each, program, lambda solve, lanes: in_chunks(solve, size, lanes))


def _chunk_size(program: Program) -> int:
    size = min(CHUNK_ENTRIES // program.largest_array, LARGEST_CHUNK)
    operands = (
        v for e in equations(program.jaxpr) if e.primitive is lax.dot_general_p for v in e.invars
    )
    largest_operand = max((v.aval.size for v in operands), default=0)
    # Where XLA compiles the small loops whole, lockstep has little dispatching left to share.
    is_long = jax.__version_info__ >= FIRST_AUTOMATIC and program.largest_array > LONG_ARRAY
    if not size or (is_long and largest_operand < LARGEST_OPERAND):
        return 1
    return max(size, SMALLEST_CHUNK_WITH_PRODUCTS) if largest_operand else size
