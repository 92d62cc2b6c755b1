"""Settings for the whole suite: float64 available, strict promotion, quick compilation."""

import os

# The suite's time is compilation, and its problems are too small to repay optimised code.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
os.environ.setdefault("MPLBACKEND", "Agg")

import jax

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
