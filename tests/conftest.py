import gc
import os
import signal
import threading

import jax
import pytest
from hypothesis import settings

from jaxopt_course.engine import compiled

pytest_plugins = ["tests.interface"]

os.environ["MPLBACKEND"] = "Agg"
os.environ.setdefault("USERS_XLA_FLAGS", os.environ.get("XLA_FLAGS", ""))  # For `as_a_user`.
jax.config.update("jax_enable_x64", True)
# Compiling is nearly all of the suite's time, and this saves a quarter of it.
jax.config.update("jax_disable_most_optimizations", True)
flags = [
    os.environ["USERS_XLA_FLAGS"],
    "--xla_disable_hlo_passes=while-loop-invariant-code-motion",
    "--xla_cpu_parallel_codegen_split_count=1",  # The other core has its own worker.
]
if jax.__version_info__ < (0, 11):  # Its older code generator saves a third more.
    flags.append("--xla_cpu_use_fusion_emitters=false")
os.environ["XLA_FLAGS"] = " ".join(flags)
# A direct call names its own level of optimisation, which would override the setting above.
usual_options = compiled._options
compiled._options = lambda effort: usual_options(None if effort is None else 0)
jax.config.update("jax_traceback_in_locations_limit", 0)  # Lowering is a seventh quicker.
gc.set_threshold(100_000)  # Traces are many small objects that live long.
jax.config.update("jax_numpy_rank_promotion", "raise")

settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=25)
settings.load_profile("seeded")


@pytest.fixture
def ctrl_c():
    if not hasattr(signal, "pthread_kill"):
        pytest.skip("It sends a POSIX signal.")
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda: signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
    signal.signal(signal.SIGINT, previous)
