"""Time to the first answer in a fresh process: tracing, compiling and solving."""

import multiprocessing
import statistics
from typing import Any

import jax
import jax.numpy as jnp

from benchmarks import jobs, peers, report
from benchmarks.options import Options
from benchmarks.timing import time_once

DEFAULT_TOL = "jaxspec, tol=None"
NOTES = (
    "Seconds from the call to the answer of one jitted solve, each in a new process that has made "
    "its imports and its data, with no cache on disk. A ratio above 1 means that jaxspec takes "
    "longer."
)


def _first_answer(job: str, solver: str) -> float:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    case = jobs.JOBS[job](None, jnp.float64)
    loop: Any = peers.optax_lbfgs if solver == peers.OPTAX else peers.jaxspec_minimize
    case = case._replace(tol=None) if solver == DEFAULT_TOL else case
    return time_once(lambda: peers.jitted(loop, max_steps=jobs.MAX_STEPS)(case)()).seconds


def run(options: Options) -> None:
    solvers = list(options.chosen(dict.fromkeys([peers.OURS, DEFAULT_TOL, peers.OPTAX])))
    ours = [solver for solver in solvers if solver != peers.OPTAX and peers.OPTAX in solvers]
    lines, ratios = [], []
    for case in options.build(jobs.JOBS):
        seconds = {}
        for solver in solvers:
            with multiprocessing.get_context("spawn").Pool(1) as process:
                seconds[solver] = process.apply(_first_answer, (case.name, solver))
        ratios.append([seconds[solver] / seconds[peers.OPTAX] for solver in ours])
        lines.append([case.name, *map(report.number, [*seconds.values(), *ratios[-1]])])
    if lines and ours:
        means = map(statistics.geometric_mean, zip(*ratios, strict=True))
        lines.append(["**geometric mean**", *[""] * len(solvers), *map(report.number, means)])
    header = ["problem", *(f"{name} (s)" for name in solvers), *(f"{o} / optax" for o in ours)]
    report.publish(options, "compile", NOTES, report.table(header, lines))
