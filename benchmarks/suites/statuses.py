"""Whether statuses and derivatives are true, on random problems: planted, or degenerate."""

import itertools

import jax
import numpy as np

import jaxspec
from benchmarks import degenerate, peers, planted, report
from benchmarks.options import Options, log
from benchmarks.planted import ACCURACY, Verdict

SEEDS = {2: 60, 12: 60, 300: 10}
DEGENERATE_SEEDS = 100
SOLVERS = {peers.OURS: jaxspec.spectral_lbfgs, "spectral_gd": jaxspec.spectral_gd}

NOTES = (
    f"Random problems with a known minimiser, at n = {', '.join(map(str, SEEDS))}, with the "
    f"defaults, and spectral_gd on the small ones. "
    f"Each parameter has its own unit, from {planted.DECADES} decades (2 for the terms "
    "that join coordinates), and f has a random scale and offset. An answer is right if it is "
    f"within {ACCURACY['float64']:g} (float64) or {ACCURACY['float32']:g} (float32) of the "
    "minimiser in those units. The derivative of each right answer is held to ten times that, "
    "against a dense solve in NumPy. "
    f"The second table has {DEGENERATE_SEEDS} fits from each of the families in degenerate.py. One "
    "is right if it has the status that it deserves, and its value is near the infimum. A success "
    "is false if there is no infimum, or the value is not near it."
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


def _degenerate_line(family: str, dtype: str) -> list[object]:
    counts, gradients = np.zeros(3, int), []
    for seed in range(DEGENERATE_SEEDS):
        fit = degenerate.FAMILIES[family](np.random.default_rng(seed))
        result, right_value, right_status = degenerate.attempt(fit, dtype)
        false = result.success and not (right_value and np.isfinite(fit.least))
        right = right_value and right_status
        counts += [right, false, not (right or false)]
        gradients.append(result.num_grads)
        if not right:
            log(f"{family}, {dtype}, seed {seed}: {result.status}, {result.value - fit.least:.1e}")
    jax.clear_caches()
    return [family, dtype, *counts, int(np.median(gradients)), max(gradients)]


def _planted_table(options: Options) -> str:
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
    return report.table(["solver", "precision", "term", "runs", *COLUMNS], lines)


def run(options: Options) -> None:
    families = [name for name in degenerate.FAMILIES if name in (options.only or [name])]
    header = ["family", "precision", "right", "false successes", "other misses"]
    table = report.table(
        [*header, "median gradients", "most"],
        itertools.starmap(_degenerate_line, itertools.product(families, ACCURACY)),
    )
    report.publish(options, "statuses", NOTES, _planted_table(options), table)
