"""The precision of matrix products."""

from contextlib import AbstractContextManager
from typing import Any

import jax


def full_precision() -> AbstractContextManager[Any]:
    """A context in which products keep all their digits, unless the user has chosen otherwise.

    By default a GPU or a TPU rounds float32 factors to ten bits or fewer. No solve converges on a
    cost with so much noise.
    """
    chosen = getattr(jax.config, "jax_default_matmul_precision", None)
    return jax.default_matmul_precision(chosen or "highest")
