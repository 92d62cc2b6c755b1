"""The warm call as people type it on the eight jobs, and with a `tol`, beside optax."""

import statistics
from functools import partial

import jax

import jaxspec
from benchmarks import jobs, peers, report, timing
from benchmarks.options import Options

NOTES = (
    "The jobs in float64 under `jit`, with the defaults and with the `tol` of `jobs`, at which "
    "optax stops too. Work is gradients + Hessian products, and `†` marks a failure. Each ratio is "
    "optax's time over jaxspec's."
)
HEADER = ["job", "work by default", "to the tol", "optax (ms)", "ratio by default", "to the tol"]


def run(options: Options) -> None:
    rows, ratios = [], []
    for case in options.build(jobs.JOBS):
        calls = {}
        for tol in (None, case.tol):
            solve = jax.jit(partial(jaxspec.minimize, case.fun, tol=tol))
            calls[str(tol)] = peers.bind(solve.lower(case.x0, case.args).compile(), case)
        calls[peers.OPTAX] = peers.jitted(peers.optax_lbfgs, max_steps=jobs.MAX_STEPS)(case)
        *ours, peer = timing.best_times(calls, budget=3.0, max_repeats=100).values()
        work = [
            f"{end.num_grads} + {end.num_hvps}{'' if end.success else ' †'}"
            for end in (each.output for each in ours)
        ]
        ratios.append([peer.seconds / each.seconds for each in ours])
        rows.append([case.name, *work, *map(report.number, [1e3 * peer.seconds, *ratios[-1]])])
    if rows:
        means = map(statistics.geometric_mean, zip(*ratios, strict=True))
        rows.append(["**geometric mean**", *[""] * 3, *map(report.number, means)])
    report.publish(options, "check", NOTES, report.table(HEADER, rows))
