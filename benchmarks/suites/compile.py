"""Time to the first answer in a fresh process: tracing, compiling and solving."""

import multiprocessing
import statistics
import tempfile
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

import jaxspec
from benchmarks import jobs, peers, problems, report
from benchmarks.data import Folder
from benchmarks.options import Options
from benchmarks.problems import Case
from benchmarks.timing import kernels_in, time_once

DEFAULTS, WITH_TOL = "defaults", "tol"
NOTES = (
    "Seconds from the call to the answer, each in a new process that has made its imports and its "
    "data, with the kernels that it compiled in brackets. jaxspec is called as typed, and optax's "
    "loop is jitted. The persistent cache is on: empty, and for the last columns as the first "
    "process left it. A ratio above 1 means that jaxspec takes longer."
)


def deep_network(folder: Folder, dtype: DTypeLike) -> Case:
    """Six layers, and so a dozen leaves."""
    rng = np.random.default_rng(0)
    inputs, layers = rng.normal(size=(200, 4)), problems.random_layers(rng, [4, *[8] * 5, 1], 0.4)
    args = inputs, np.sin(inputs[:, 0] * inputs[:, 1])
    loss = problems.regression_network_loss
    return problems.make_case("deep-network", loss, layers, args, dtype, accuracy=1e-3)


BUILDERS = {
    **jobs.JOBS,
    **{name: problems.PROBLEMS[name] for name in ("german.numer", "australian")},
    "deep-network": deep_network,
}


class First(NamedTuple):
    seconds: float
    kernels: int


def _live_kernels() -> int:
    programs = jax.extend.backend.get_backend().live_executables()
    return sum(kernels_in(each.hlo_modules()[0].to_string()) for each in programs)


def _first_answer(name: str, solver: str, data: Folder, cache: str) -> First:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_compilation_cache_dir", cache)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    case = BUILDERS[name](data, jnp.float64)
    call: Any = partial(jaxspec.minimize, case.fun, tol=case.tol if solver == WITH_TOL else None)
    if solver == peers.OPTAX:
        call = jax.jit(partial(peers.optax_lbfgs, case.fun, tol=case.tol, max_steps=jobs.MAX_STEPS))
    before = _live_kernels()
    seconds = time_once(lambda: jax.block_until_ready(call(case.x0, case.args))).seconds
    return First(seconds, _live_kernels() - before)


def _in_new_process(*arguments: Any) -> First:
    with multiprocessing.get_context("spawn").Pool(1) as process:
        return process.apply(_first_answer, arguments)


def run(options: Options) -> None:
    ours = list(options.chosen(dict.fromkeys([DEFAULTS, WITH_TOL])))
    lines, ratios = [], []
    for case in options.build(BUILDERS) if ours else ():
        first, second = {}, {}
        for solver in [*ours, peers.OPTAX]:
            with tempfile.TemporaryDirectory() as cache:
                first[solver] = _in_new_process(case.name, solver, options.data, cache)
                if solver in (ours[0], peers.OPTAX):
                    second[solver] = _in_new_process(case.name, solver, options.data, cache).seconds
        ratios.append([first[solver].seconds / first[peers.OPTAX].seconds for solver in ours])
        cells = [f"{report.number(each.seconds)} ({each.kernels})" for each in first.values()]
        lines.append([case.name, *cells, *map(report.number, [*ratios[-1], *second.values()])])
    if lines:
        means = map(statistics.geometric_mean, zip(*ratios, strict=True))
        lines.append(["**geometric mean**", *[""] * len(first), *map(report.number, means), "", ""])
    header = ["problem", *ours, peers.OPTAX, *(f"{solver} / optax" for solver in ours)]
    header += [f"{solver}, cached" for solver in [*ours[:1], peers.OPTAX]]
    report.publish(options, "compile", NOTES, report.table(header, lines))
