import gc
import os

import jax
from hypothesis import settings

os.environ["MPLBACKEND"] = "Agg"
jax.config.update("jax_enable_x64", True)
# Compiling is nearly all of the suite's time, and this saves a quarter of it.
jax.config.update("jax_disable_most_optimizations", True)
if jax.__version_info__ < (0, 11):  # Its older code generator saves a third more.
    os.environ["XLA_FLAGS"] = (
        os.environ.get("XLA_FLAGS", "") + " --xla_cpu_use_fusion_emitters=false"
    )
gc.set_threshold(100_000)  # Traces are many small objects that live long.
jax.config.update("jax_numpy_rank_promotion", "raise")

settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=25)
settings.load_profile("seeded")
