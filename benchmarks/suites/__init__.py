"""The table of suites, and how one is started."""

import importlib
import multiprocessing

import jax

from benchmarks.options import Options

# A suite is a module of this package with run(options). The flag is JAX's x64 mode.
SUITES = {
    "jobs": True,
    "heldout": True,
    "pinn": True,
    "smooth": True,
    "float32": False,
    "others": True,
    "batches": True,
    "fits": True,
    "lockstep": True,
    "composite": True,
    "check": True,
    "slack": True,
    "ranks": True,
    "eigenpairs": True,
    "saddles": True,
    "inverse": True,
    "errors": True,
    "compile": True,
    "growth": True,
    "minibatch": True,
    "cutest": True,
    "equations": True,
    "squares": True,
    "nist": True,
    "statuses": True,
}


def run_suite(suite: str, options: Options) -> None:
    jax.config.update("jax_enable_x64", SUITES[suite])
    jax.config.update("jax_enable_compilation_cache", False)
    importlib.import_module(f"{__name__}.{suite}").run(options)


def run_apart(suite: str, options: Options) -> bool:
    """Run a suite in a new process, so that its settings and memory reach no other suite."""
    process = multiprocessing.get_context("spawn").Process(target=run_suite, args=(suite, options))
    process.start()
    process.join()
    return process.exitcode == 0
