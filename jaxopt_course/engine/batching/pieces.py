"""A direct call of a batch, which runs a piece at a time on every core or device.

The function is traced for one row, and compiled under `vmap` for one size of piece. All the rows
first run without the rescue. Those that need it then run again, in a second program that has it.
"""

from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_course.core.result import Result
from jaxopt_course.engine.batching.devices import count_rows, on_every_device, over_devices
from jaxopt_course.engine.batching.enclosing import collecting_reports
from jaxopt_course.engine.batching.lapack import needs_one_device
from jaxopt_course.engine.batching.staging import with_keys, without_keys
from jaxopt_course.engine.batching.threads import Workers, usable_threads
from jaxopt_course.engine.compiled import is_direct_call, with_usual_promotion
from jaxopt_course.engine.monitor import PIECES
from jaxopt_course.engine.progress import Bar
from jaxopt_course.tracing.flatten import PyTree
from jaxopt_course.tracing.jaxprs import Program
from jaxopt_course.tracing.recent import Recent

# A piece's largest array has at most this many entries, on a CPU and on another device.
CPU_ENTRIES, OTHER_ENTRIES = 2**22, 2**24
# On a CPU, this many rows hide the cost of a call, and Ctrl-C leaves little of them to finish.
MOST_ROWS = 1024
# Each thread gets at least this many pieces, so that none waits long for another.
PIECES_PER_THREAD = 4
# Calls of Python are slow, and Ctrl-C waits for the piece that makes them. So those are many.
SERIAL_PIECES = 100
# The pieces of rows that need the rescue are this many times smaller, since such rows are few.
RARITY = 16
MOST_KEPT = 8
# These settings need the function to be called in the usual way.
DEBUGGING = "jax_disable_jit", "jax_debug_nans", "jax_debug_infs"

RowFunction = Callable[[PyTree, PyTree], PyTree]  # Of one row, and of what all the rows share.


def can_run_in_pieces() -> bool:
    """Only a direct call can. Within a mesh the user has placed the work."""
    is_debugging = any(jax.config.values[name] for name in DEBUGGING)
    return not is_debugging and jax.sharding.get_abstract_mesh().empty and is_direct_call()


class _Piece(NamedTuple):
    rows: np.ndarray
    results: PyTree
    needs_rescue: np.ndarray


Pieces = Generator[_Piece, None, None]


@dataclass
class _Stage:
    """The function as traced for one row. It returns its result, and whether to run it again."""

    program: Program
    captured: list[Any]
    wants_bar: bool
    compiled: Recent[Callable[..., Any]] = field(default_factory=lambda: Recent(MOST_KEPT))

    @classmethod
    def trace(cls, function: RowFunction, row: PyTree, shared: PyTree, defers: bool) -> "_Stage":
        wants_bar = False

        def one(row: PyTree, shared: PyTree) -> tuple[PyTree, Any]:
            nonlocal wants_bar
            with collecting_reports(defers) as reports:
                result = without_keys(function(with_keys(row), shared))
            wants_bar = reports.wants_bar
            return result, jnp.any(jnp.stack(reports.need_rescue)) if reports.need_rescue else None

        program, captured = Program.trace(one, row, shared)
        stage = cls(program, jax.device_put(captured), wants_bar)
        if stage.is_serial and program.outputs[1] is not None:
            return cls.trace(function, row, shared, defers=False)
        return stage

    @property
    def is_serial(self) -> bool:
        """Whether it calls Python, which is to see each row once, in order, from one thread."""
        return self.program.calls_host or bool(self.program.jaxpr.effects)

    @property
    def spreads(self) -> bool:
        """Whether every device is to have a share."""
        return not (self.is_serial or needs_one_device(lambda: self.program))

    def piece_size(self, lanes: PyTree, fewest_pieces: int) -> int:
        total, is_cpu = count_rows(lanes), jax.default_backend() == "cpu"
        largest = max(
            self.program.largest_array, *(a.size // total for a in jax.tree.leaves(lanes))
        )
        most = max((CPU_ENTRIES if is_cpu else OTHER_ENTRIES) // max(largest, 1), 1)
        if self.is_serial:  # The size divides the total, so that no row is repeated.
            size = min(most, MOST_ROWS, -(-total // SERIAL_PIECES))
            return next(k for k in range(size, 0, -1) if total % k == 0)
        if is_cpu:
            most = min(most, MOST_ROWS)
            fewest_pieces = max(fewest_pieces, PIECES_PER_THREAD * usable_threads())
        return min(most * jax.device_count(), -(-total // fewest_pieces))

    def run(
        self, lanes: PyTree, shared: PyTree, order: np.ndarray, count: int, size: int
    ) -> Pieces:
        """The first `count` rows of the `order`. Those after them fill up the last piece."""
        common = self.captured, shared
        common = on_every_device(common) if self.spreads else common

        def run_piece(program: Callable[..., Any], first: int) -> _Piece:
            rows, kept = order[np.arange(first, first + size) % len(order)], slice(count - first)
            outputs = program(jax.tree.map(lambda lane: lane[rows], lanes), common)
            results, flags = jax.tree.map(lambda a: np.asarray(a)[kept], outputs)
            rows = rows[kept]
            return _Piece(rows, results, np.zeros(len(rows), bool) if flags is None else flags)

        with closing(Workers(self.is_serial)) as workers:
            program = self.compiled.get(
                size, lambda: workers.compile(self._lower(lanes, common, size)).result()
            )
            yield from workers.map(partial(run_piece, program), range(0, count, size))

    def _lower(self, lanes: PyTree, common: Any, size: int) -> jax.stages.Lowered:
        def piece(lanes: PyTree, common: Any) -> Any:
            return jax.vmap(lambda row: self.program(common[0], row, common[1]))(lanes)

        whole = partial(over_devices, piece) if self.spreads else piece
        return jax.jit(with_usual_promotion(whole)).lower(_types(lanes, size), common)


@dataclass
class _Stages:
    """The programs for one type of input."""

    first: _Stage
    whole: _Stage | None = None  # With the rescue, once some row has needed it.

    def pieces(
        self, trace: Callable[..., _Stage], lanes: PyTree, shared: PyTree, fewest: int
    ) -> Pieces:
        """Each piece as it ends. A row that needs the rescue comes again in a later one."""
        total = count_rows(lanes)
        size, is_open = self.first.piece_size(lanes, fewest), np.zeros(total, bool)
        with closing(self.first.run(lanes, shared, np.arange(total), total, size)) as pieces:
            opening = next(pieces)
            is_common = opening.needs_rescue.mean() > 0.5
            for piece in () if is_common else chain([opening], pieces):
                is_open[piece.rows] = piece.needs_rescue
                yield piece
        if not (is_common or is_open.any()):
            return
        self.whole = self.whole or trace(defers=False)
        if is_common:  # A cost with a symmetry needs the rescue in every row. None is to run twice.
            self.first = self.whole
            yield from self.pieces(trace, lanes, shared, fewest)
        else:
            order, count = np.argsort(~is_open, kind="stable"), int(is_open.sum())
            yield from self.whole.run(lanes, shared, order, count, -(-size // RARITY))


class Batch:
    """`function(row, shared)` for each row. Like `jit`, it traces once for each type of input."""

    def __init__(self, function: RowFunction) -> None:
        self._function = function
        self._stages: Recent[_Stages] = Recent(MOST_KEPT)

    def __call__(self, lanes: PyTree, shared: PyTree, progress: bool = False) -> PyTree:
        """The leaves of `lanes` have one row or more along their first axis."""
        lanes, shared = jax.tree.map(np.asarray, without_keys(lanes)), jax.device_put(shared)
        trace = partial(_Stage.trace, self._function, _types(lanes), shared)
        stages = self._stages.get(_kind(lanes, shared), lambda: _Stages(trace(defers=True)))
        progress |= stages.first.wants_bar
        with closing(stages.pieces(trace, lanes, shared, PIECES if progress else 1)) as pieces:
            return with_keys(_joined(pieces, count_rows(lanes), progress))


def _joined(pieces: Pieces, total: int, progress: bool) -> PyTree:
    """The results of all the rows. The bar opens with the first piece, after any compiling."""
    columns: list[np.ndarray] | None = None
    with closing(Bar()) as bar:
        for rows, results, needs_rescue in pieces:
            parts, structure = jax.tree.flatten(results)
            if columns is None:
                columns = [np.empty((total, *part.shape[1:]), part.dtype) for part in parts]
            for column, part in zip(columns, parts, strict=True):
                column[rows] = part
            if progress:
                bar.add_solves(int(np.sum(~needs_rescue)), total, *_lowest(results))
    # Each column is let go as soon as it is copied.
    arrays = []
    while columns:
        arrays.append(jax.device_put(columns.pop(0)))
    return jax.tree.unflatten(structure, arrays)


def _types(lanes: PyTree, *rows: int) -> PyTree:
    """Those of one row, or of this many."""

    def of(lane: np.ndarray) -> jax.ShapeDtypeStruct:
        dtype = jax.dtypes.canonicalize_dtype(lane.dtype)
        return jax.ShapeDtypeStruct((*rows, *lane.shape[1:]), dtype)

    return jax.tree.map(of, lanes)


def _kind(lanes: PyTree, shared: PyTree) -> tuple:
    """All that the traced and the compiled programs depend on, apart from the number of rows."""
    settings = "jax_enable_x64", "jax_default_matmul_precision", "jax_default_device"
    return (
        jax.tree.structure((lanes, shared)),
        *((lane.shape[1:], lane.dtype) for lane in jax.tree.leaves(lanes)),
        *((jax.typeof(leaf), leaf.sharding) for leaf in jax.tree.leaves(shared)),
        *(getattr(jax.config, name) for name in settings),
    )


def _lowest(results: PyTree) -> tuple[float, ...]:
    """The lowest cost and its optimality, if these are the results of solves."""
    if not isinstance(results, Result) or np.isnan(np.asarray(results.fun)).all():
        return ()
    best = np.nanargmin(results.fun)
    return np.ravel(results.fun)[best], np.ravel(results.optimality)[best]
