"""What a box costs on the eight jobs, if it never holds."""

from functools import partial
from typing import Any

import jax

import jaxspec
from benchmarks import jobs, peers, report, timing
from benchmarks.options import Options
from benchmarks.problems import Case

_SIDE = 1e6
NOTES = (
    f"The jobs in float64, within ±{_SIDE:g} and without bounds. They run to the tolerance of "
    "the `jobs` suite, and with `tol=None` and the default limit on steps. Each ratio is the time "
    "with the box over that without. Kernels are the compiled program's fusions."
)
HEADER = ["job", "tol", "gradients", "with the box", "kernels", "with the box", "ratio"]


def _measure(case: Case, **settings: Any) -> list[object]:
    def solve(prox: Any, x0: Any, args: Any) -> Any:
        return jaxspec.minimize(case.fun, x0, args, prox=prox, **settings)

    programs = {
        name: jax.jit(partial(solve, prox)).lower(case.x0, case.args).compile()
        for name, prox in [("free", None), ("boxed", jaxspec.prox.box(-_SIDE, _SIDE))]
    }
    calls = {name: peers.bind(program, case) for name, program in programs.items()}
    free, boxed = timing.best_times(calls, budget=1.5).values()
    return [
        *(case.name, "given" if settings else "None"),
        *(f"{run.output.num_grads}{'' if run.output.success else ' †'}" for run in (free, boxed)),
        *map(timing.kernels, programs.values()),
        report.number(boxed.seconds / free.seconds),
    ]


def run(options: Options) -> None:
    rows = []
    for case in options.build(jobs.JOBS):
        rows += [_measure(case, tol=case.tol, max_steps=jobs.MAX_STEPS), _measure(case)]
    report.publish(options, "slack", f"{NOTES} `†` marks a failure.", report.table(HEADER, rows))
