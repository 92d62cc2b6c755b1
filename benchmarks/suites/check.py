"""What the default's check costs on the eight jobs, in time and in kernels to compile."""

import statistics
from functools import partial

import jax

import jaxspec
from benchmarks import jobs, peers, report, timing
from benchmarks.options import Options

_TOL = 1e-6
NOTES = (
    f"The jobs in float64 with the defaults, beside a run to `tol={_TOL:g}`. Work is gradients + "
    "Hessian products, and `†` marks a failure. Kernels are the compiled program's fusions. Each "
    "ratio is the default's figure over that with the `tol`."
)
HEADER = [
    "job",
    "work to the tol",
    "by default",
    "kernels",
    "by default",
    "time ratio",
    "kernel ratio",
]


def run(options: Options) -> None:
    rows, ratios = [], []
    for case in options.build(jobs.JOBS):
        programs = {
            str(tol): jax.jit(partial(jaxspec.minimize, case.fun, tol=tol))
            .lower(case.x0, case.args)
            .compile()
            for tol in (_TOL, None)
        }
        calls = {name: peers.bind(program, case) for name, program in programs.items()}
        given, default = timing.best_times(calls, budget=3.0, max_repeats=100).values()
        kernels = list(map(timing.kernels, programs.values()))
        work = [
            f"{end.num_grads} + {end.num_hvps}{'' if end.success else ' †'}"
            for end in (given.output, default.output)
        ]
        ratios.append([default.seconds / given.seconds, kernels[1] / kernels[0]])
        rows.append([case.name, *work, *kernels, *map(report.number, ratios[-1])])
    if rows:
        means = map(statistics.geometric_mean, zip(*ratios, strict=True))
        rows.append(["**geometric mean**", *[""] * 4, *map(report.number, means)])
    report.publish(options, "check", NOTES, report.table(HEADER, rows))
