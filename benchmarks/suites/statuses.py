"""Whether statuses and derivatives are true, on random problems with a planted minimiser."""

import itertools

import jax
import numpy as np

import jaxspec
from benchmarks import peers, planted, report
from benchmarks.options import Options, log
from benchmarks.planted import ACCURACY, Verdict

SEEDS = {2: 60, 12: 60, 300: 10}
SOLVERS = {peers.OURS: jaxspec.spectral_lbfgs, "spectral_gd": jaxspec.spectral_gd}

NOTES = (
    f"Random problems with a known minimiser, at n = {', '.join(map(str, SEEDS))}, with the "
    f"defaults, and spectral_gd on the small ones. "
    f"Each parameter has its own unit, from {planted.DECADES} decades (2 for the terms "
    "that join coordinates), and f has a random scale and offset. An answer is right if it is "
    f"within {ACCURACY['float64']:g} (float64) or {ACCURACY['float32']:g} (float32) of the "
    "minimiser in those units. The derivative of each right answer is held to ten times that, "
    "against a dense solve in NumPy."
)

COLUMNS = ["right", "false successes", "right, but a failure", "wrong derivatives", "NaN ones"]


def flags(verdict: Verdict, dtype: str) -> list[bool]:
    """Return which of `COLUMNS` a run counts towards."""
    right = verdict.error <= ACCURACY[dtype]
    solved = right and verdict.success
    return [
        solved,
        verdict.success and not right,
        right and not verdict.success,
        solved and verdict.slope_error > 10 * ACCURACY[dtype],
        solved and bool(np.isnan(verdict.slope_error)),
    ]


def run(options: Options) -> None:
    terms = [term for term in planted.TERMS if term in (options.only or planted.TERMS)]
    lines = []
    for (solver, make), dtype in itertools.product(options.chosen(SOLVERS).items(), ACCURACY):
        sizes = {n: count for n, count in SEEDS.items() if solver == peers.OURS or n < 100}
        for term in terms:
            counts = np.zeros(len(COLUMNS), int)
            for size, count in sizes.items():
                for seed in range(count):
                    verdict = planted.attempt(planted.draw(seed, size, dtype, term), term, make)
                    counts += (found := flags(verdict, dtype))
                    if any(found[1:]):
                        log(f"{solver}, {dtype}, {term}, n = {size}, seed {seed}: {verdict}")
            lines.append([solver, dtype, term, sum(sizes.values()), *counts])
            jax.clear_caches()
    table = report.table(["solver", "precision", "term", "runs", *COLUMNS], lines)
    report.publish(options, "statuses", NOTES, table)
