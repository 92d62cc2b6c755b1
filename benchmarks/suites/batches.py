"""Many problems of one shape, solved in one call under ``vmap``."""

from functools import partial
from typing import Any

import jax
import numpy as np
from jax.typing import DTypeLike

from benchmarks import judge, peers, problems, report
from benchmarks.data import Folder
from benchmarks.options import Options
from benchmarks.peers import Loop, Outcome
from benchmarks.problems import Case, Objective, Params

TOL = 1e-6
LOOP = "jaxspec-loop"
NOTES = (
    "10 factorizations with n = 3000, and 1,000 logistic fits of 200 rows and 10 features, each "
    f"until |∇f| ≤ {TOL:g}. jaxspec and optax run under `vmap`, and {LOOP} solves one after "
    "another in a jitted `lax.map`. The value is the mean over the batch; the norm and the counts "
    f"are the largest. {judge.RULES}"
)


def stack(name: str, cases: list[Case]) -> Case:
    """Join cases of one objective along a new leading axis."""
    lanes = [(case.x0, case.args) for case in cases]
    x0, args = jax.device_put(jax.tree.map(lambda *leaves: np.stack(leaves), *lanes))
    return Case(name, cases[0].fun, x0, args, TOL)


def _factorizations(folder: Folder, dtype: DTypeLike) -> Case:
    cases = [problems.factorization(150, 10, folder, dtype, seed) for seed in range(10)]
    return stack("factorizations", cases)


def _logistic_fits(folder: Folder, dtype: DTypeLike) -> Case:
    cases = [problems.random_logistic(200, 10, dtype, seed) for seed in range(1000)]
    return stack("logistic-fits", cases)


def _vmapped(loop: Loop, fun: Objective, x0: Params, args: Any, tol: float) -> Outcome:
    return jax.vmap(lambda x0, args: loop(fun, x0, args, tol))(x0, args)


def _in_turn(loop: Loop, fun: Objective, x0: Params, args: Any, tol: float) -> Outcome:
    return jax.lax.map(lambda lane: loop(fun, *lane, tol), (x0, args))


def batch_checker(case: Case) -> judge.Check:
    """Judge a batch by its mean value and its worst lane's gradient."""

    @jax.jit
    @jax.vmap
    def check_lanes(params: Params, args: Any) -> tuple[jax.Array, jax.Array]:
        return case.fun(params, *args), problems.gradient_norm(case.fun, params, args)

    def check(params: Params) -> tuple[float, float]:
        values, norms = jax.device_get(check_lanes(params, case.args))
        return float(values.mean()), float(norms.max())

    return check


def run(options: Options) -> None:
    solvers = options.chosen(
        {
            peers.OURS: peers.jitted(partial(_vmapped, peers.jaxspec_minimize)),
            peers.OPTAX: peers.jitted(partial(_vmapped, peers.optax_lbfgs)),
            LOOP: peers.jitted(partial(_in_turn, peers.jaxspec_minimize)),
        }
    )
    cases = options.build({"factorizations": _factorizations, "logistic-fits": _logistic_fits})
    rows = {case.name: judge.measure(case, solvers, batch_checker(case), 3.0) for case in cases}
    times = report.time_table(rows, [peers.OPTAX], [LOOP])
    report.publish(options, "batches", NOTES, times, report.detail_table(rows))
