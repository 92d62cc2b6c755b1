"""Time to the first answer in a fresh process: tracing, compiling and solving."""

import multiprocessing
import statistics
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

EAGER, JITTED, WITH_TOL = "defaults", "jit", "tol"
NOTES = (
    "Seconds from the call to the answer, each in a new process that has made its imports and its "
    "data and has no compilation cache, with the kernels compiled in "
    "brackets. jaxspec is called as typed, under `jit` with the whole result returned, and as "
    "typed with a `tol`. optax's loop is jitted. A ratio above 1 means that jaxspec takes longer. "
    "The last problems have 2,000 params, in one leaf or in 200."
)


def _joined_regression(params: Any, features: jax.Array, targets: jax.Array) -> jax.Array:
    x = jnp.concatenate(params)
    return jnp.mean(jnp.cosh(features @ x - targets)) + x @ x / 2


def leaves(count: int, folder: Folder, dtype: DTypeLike) -> Case:
    """One regression, with its params cut into so many arrays."""
    rng = np.random.default_rng(0)
    args = rng.normal(size=(100, 2000)) / 10, rng.normal(size=100)
    start = np.split(np.zeros(2000), count)
    return problems.make_case(f"leaves-{count}", _joined_regression, start, args, dtype)


BUILDERS = {**jobs.JOBS, **{f"leaves-{count}": partial(leaves, count) for count in (1, 200)}}


class First(NamedTuple):
    seconds: float
    kernels: int


def _live_kernels() -> int:
    programs = jax.extend.backend.get_backend().live_executables()
    return sum(kernels_in(each.hlo_modules()[0].to_string()) for each in programs)


def _first_answer(name: str, solver: str, data: Folder) -> First:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    case = BUILDERS[name](data, jnp.float64)
    call: Any = partial(jaxspec.minimize, case.fun, tol=case.tol if solver == WITH_TOL else None)
    if solver == peers.OPTAX:
        call = partial(peers.optax_lbfgs, case.fun, tol=case.tol, max_steps=jobs.MAX_STEPS)
    if solver in (JITTED, peers.OPTAX):
        call = jax.jit(call)
    before = _live_kernels()
    seconds = time_once(lambda: jax.block_until_ready(call(case.x0, case.args))).seconds
    return First(seconds, _live_kernels() - before)


def _in_new_process(*arguments: Any) -> First:
    with multiprocessing.get_context("spawn").Pool(1) as process:
        return process.apply(_first_answer, arguments)


def run(options: Options) -> None:
    ours = list(options.chosen(dict.fromkeys([EAGER, JITTED, WITH_TOL])))
    solvers, lines, of_jobs = [*ours, peers.OPTAX], [], []
    for case in options.build(BUILDERS) if ours else ():
        firsts = [_in_new_process(case.name, solver, options.data) for solver in solvers]
        ratios = [each.seconds / firsts[-1].seconds for each in firsts[:-1]]
        cells = [f"{report.number(each.seconds)} ({each.kernels})" for each in firsts]
        lines.append([case.name, *cells, *map(report.number, ratios)])
        of_jobs += [ratios] * (case.name in jobs.JOBS)
    if of_jobs:
        means = map(statistics.geometric_mean, zip(*of_jobs, strict=True))
        label = "**geometric mean of the jobs**"
        lines.append([label, *[""] * len(solvers), *map(report.number, means)])
    header = ["problem", *solvers, *(f"{solver} / optax" for solver in ours)]
    report.publish(options, "compile", NOTES, report.table(header, lines))
