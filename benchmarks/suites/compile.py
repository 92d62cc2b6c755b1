"""Time to trace, lower and compile a whole solve."""

import statistics
from collections.abc import Iterator
from functools import partial

import jax
import numpy as np
from jax.typing import DTypeLike

from benchmarks import peers, problems, report
from benchmarks.data import Folder
from benchmarks.options import Options
from benchmarks.problems import Case
from benchmarks.timing import best_times

NOTES = (
    "Time to trace, lower and compile a whole solve: the best of up to 3 tries, with JAX's caches "
    "cleared before each and no cache on disk. A ratio above 1 means that jaxspec takes longer."
)


def _hundred_leaves(folder: Folder, dtype: DTypeLike) -> Case:
    rng = np.random.default_rng(0)
    layers = problems.random_layers(rng, [8] * 50 + [1], 0.3)
    args = (rng.normal(size=(64, 8)), rng.normal(size=64))
    return problems.make_case("100-leaves", problems.regression_network_loss, layers, args, dtype)


PROBLEMS: dict[str, problems.Builder] = {
    "logistic": lambda folder, dtype: problems.random_logistic(10_000, 100, dtype),
    "mnist-network": problems.mnist_network,
    "100-leaves": _hundred_leaves,
}


def _cases(options: Options) -> Iterator[Case]:
    for case in options.build(PROBLEMS):
        yield case
        if case.name != "100-leaves":
            yield case._replace(name=f"{case.name}, tol=None")


def _compile(name: str, loop: peers.Loop, case: Case) -> None:
    default = name == peers.OURS and case.name.endswith("tol=None")
    peers.compile_loop(loop, case._replace(tol=None) if default else case)


def run(options: Options) -> None:
    loops = options.chosen({peers.OURS: peers.jaxspec_minimize, peers.OPTAX: peers.optax_lbfgs})
    lines, ratios = [], []
    for case in _cases(options):
        calls = {name: partial(_compile, name, loop, case) for name, loop in loops.items()}
        best = best_times(calls, budget=20.0, max_repeats=3, before=jax.clear_caches)
        ratio = report.ABSENT
        if len(loops) == 2:
            ratios.append(best[peers.OURS].seconds / best[peers.OPTAX].seconds)
            ratio = report.number(ratios[-1])
        lines.append([case.name, *(report.number(best[name].seconds) for name in loops), ratio])
    if ratios:
        lines.append(
            ["**geometric mean**", "", "", report.number(statistics.geometric_mean(ratios))]
        )
    header = ["problem", *(f"{name} (s)" for name in loops), "jaxspec / optax"]
    report.publish(options, "compile", NOTES, report.table(header, lines))
