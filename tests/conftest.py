"""Settings for the whole suite: float64 available, strict promotion, quick compilation."""

import os
from importlib.metadata import version

# The suite's time is compilation, and its problems are too small to repay optimised code.
# The last flag halves that time. Later versions of jaxlib no longer know it, and would abort.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true "
    "--xla_cpu_parallel_codegen_split_count=1"
    + " --xla_cpu_use_fusion_emitters=false"
    * version("jaxlib").startswith("0.10."),
)
os.environ.setdefault("MPLBACKEND", "Agg")

import jax
import pytest
from hypothesis import settings

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")

# Seeded and quick. There is no deadline, since the first example compiles.
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="module")
def free_programs():
    """Each program maps memory, and a process may hold only so many mappings."""
    yield
    jax.clear_caches()


def pytest_collection_modifyitems(items):
    """Start the longest files first, so that no worker is left alone with one at the end."""
    longest = {f"test_{name}" for name in ["contract", "saddles", "sharding", "statuses"]}
    items.sort(key=lambda item: item.path.stem not in longest)
