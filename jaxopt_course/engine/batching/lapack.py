"""Keeping LAPACK's calls on stacks of matrices from running side by side.

Before JAX 0.12.2, such a call holds one thread of XLA's pool while it waits for the others to work
through the stack. If every thread is held by one, the process hangs.
"""

import re
import threading
from collections.abc import Callable
from typing import Any

import jax

from jaxopt_course.tracing.jaxprs import Program, names

FIRST_MENDED = (0, 12, 2)
PRIMITIVES = names(
    """
    cholesky lu qr geqrf geqp3 householder_product ormqr triangular_solve tridiagonal_solve
    svd eigh eig schur hessenberg tridiagonal
    """
)
_ON_A_STACK = re.compile(r'@lapack_.*num_batch_dims = "[1-9]')
_lock = threading.Lock()


def can_hang() -> bool:
    return jax.__version_info__ < FIRST_MENDED and jax.default_backend() == "cpu"


def needs_one_device(trace: Callable[[], Program]) -> bool:
    """Whether the devices of a CPU could hang, if each ran a batch of this program."""
    return can_hang() and bool(trace().primitives & PRIMITIVES)


def compile_for_threads(lowered: jax.stages.Lowered) -> Callable[..., Any]:
    """The program, which any number of threads may call."""
    program = lowered.compile()
    if not (can_hang() and _ON_A_STACK.search(lowered.as_text())):
        return program

    def in_turn(*arguments: Any) -> Any:
        with _lock:
            return jax.block_until_ready(program(*arguments))

    return in_turn
