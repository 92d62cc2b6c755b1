"""Settings for the whole suite: float64 available, strict promotion, quick compilation."""

import gc
import os
from importlib.metadata import version
from pathlib import Path

# The suite's time is compilation, and its problems are too small to repay optimised code.
# `test_session.py` runs each public call with the compiler's defaults.
# The last flag halves that time. Later versions of jaxlib no longer know it, and would abort.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true "
    "--xla_cpu_parallel_codegen_split_count=1"
    + " --xla_cpu_use_fusion_emitters=false"
    * version("jaxlib").startswith("0.10."),
)
os.environ.setdefault("MPLBACKEND", "Agg")
# A stack trace for each operation is a large part of lowering a program.
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")

import jax
import pytest
from hypothesis import settings

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")

# Tracing makes objects by the million, and each full collection would walk all that are kept.
gc.set_threshold(100_000, 20, 20)

# Seeded and quick. There is no deadline, since the first example compiles.
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="module")
def share_compilations():
    """Let the files share what JAX has traced and compiled, for as long as there is room."""
    gc.freeze()
    yield
    # The tests' own `jit`s hold memory mappings, which the library cannot free. With many of
    # those it keeps few programs of its own, and tests that count compilations would fail.
    mappings = Path("/proc/self/maps")
    if not mappings.exists() or mappings.read_text().count("\n") > 5_000:
        jax.clear_caches()
        gc.unfreeze()
    gc.collect()


def pytest_collection_modifyitems(items):
    """Start the longest files first, so that no worker is left alone with one at the end."""
    longest = {
        f"test_{name}"
        for name in [
            "chains",
            "contract",
            "docs",
            "implicit",
            "released_examples",
            "saddles",
            "session",
            "sharding",
            "statuses",
        ]
    }
    items.sort(key=lambda item: item.path.stem not in longest)
