"""`least_squares` against `minimize`, SciPy and optimistix: warm, at first, and in memory."""

import multiprocessing
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxspec
from benchmarks import fitters, report, squares, timing
from benchmarks.data import Folder
from benchmarks.judge import Ratio, geometric_mean
from benchmarks.options import Options, log
from benchmarks.squares import Squares

_SLACK = 1e-6  # of a cost above the least that any solver found
_SMALL, _LARGE = ("peaks", "carbon", "predators"), "ladybug"
NOTES = (
    "Float64, with each solver's defaults. poisson, intel and ladybug are timed to a given cost, "
    f"and `>` marks a run that did not reach it: a solver gives up after {fitters.PATIENCE:.0f} s. "
    f"On the others it marks a cost over {_SLACK:g} above the least found, in over 1% of the "
    f"lanes. Where J has over {fitters.DENSE_LIMIT:.0e} entries, the peers use LSMR on its jitted "
    "products. A first answer is that of a call as typed, on one lane, in a new process that has "
    "made its imports and its data. A ratio above 1 means that `least_squares` is faster. Memory "
    "is that of the compiled solve's temporaries, and J's is what the dense Jacobian would take."
)


def _reached(problem: Squares, answers: dict[str, Any]) -> dict[str, bool]:
    cost: Callable[..., Any] = problem.cost
    if problem.is_batch:
        cost = jax.vmap(cost, (0, *[None] * (len(problem.args) - 1), 0))
    costs = {name: np.asarray(jax.jit(cost)(x, *problem.args)) for name, x in answers.items()}
    goal = problem.goal or (1 + _SLACK) * np.nanmin(list(costs.values()), axis=0)
    return {name: bool(np.mean(each <= goal) >= 0.99) for name, each in costs.items()}


def _warm(problem: Squares, solvers: dict[str, Any]) -> tuple[list[str], Ratio | None]:
    """Return a row of times, and the ratio to the fastest peer that got there, if any did."""
    calls = {name: solver(problem) for name, solver in solvers.items()}
    runs = {name: timing.time_once(call) for name, call in calls.items()}
    reached = _reached(problem, {name: run.output for name, run in runs.items()})
    again = {name: call for name, call in calls.items() if runs[name].seconds < fitters.PATIENCE}
    runs |= timing.best_times(again, budget=3.0)
    cells = [">" * (not reached[name]) + report.number(1e3 * runs[name].seconds) for name in runs]
    log(f"{problem.name}: {dict(zip(runs, cells, strict=True))}")
    peers = [name for name in runs if name != fitters.OURS]
    if not (peers and reached.get(fitters.OURS)):
        return cells, None
    fastest = min(peers, key=lambda name: (not reached[name], runs[name].seconds))
    return cells, Ratio(runs[fastest].seconds / runs[fitters.OURS].seconds, not reached[fastest])


def _shown(ratio: Ratio | None) -> str:
    return report.ABSENT if ratio is None else ">" * ratio.lower_bound + report.number(ratio.value)


def _first_answer(name: str, is_ours: bool, data: Folder) -> float:
    import optimistix

    jax.config.update("jax_enable_x64", True)
    problem = squares.BUILDERS[name](data, jnp.float64)
    args = (*problem.args[:-1], problem.args[-1][0]) if problem.is_batch else problem.args
    x0, args = jax.device_put((problem.x0, args))

    def call() -> Any:
        if is_ours:
            return jaxspec.least_squares(problem.residuals, x0, args).params
        solver: Any = optimistix.LevenbergMarquardt(rtol=1e-8, atol=1e-8)
        return optimistix.least_squares(
            lambda x, a: problem.residuals(x, *a), solver, x0, args
        ).value

    return timing.time_once(lambda: jax.block_until_ready(call())).seconds


def _first_answers(name: str, data: Folder) -> list[str]:
    best = {True: np.inf, False: np.inf}
    for is_ours in (True, False, False, True):
        with multiprocessing.get_context("spawn").Pool(1) as process:
            best[is_ours] = min(best[is_ours], process.apply(_first_answer, (name, is_ours, data)))
    return [name, *map(report.number, [best[True], best[False], best[False] / best[True]])]


def _memory(problem: Squares, copies: int) -> list[object]:
    args = tuple(np.concatenate([rows] * copies) for rows in problem.args)
    solve = jax.jit(lambda x0, args: jaxspec.least_squares(problem.residuals, x0, args).params)
    usage: Any = solve.lower(problem.x0, args).compile().memory_analysis()
    count, size = jax.eval_shape(problem.residuals, problem.x0, *args).size, problem.x0.size
    sizes = sum(rows.nbytes for rows in args), usage.temp_size_in_bytes, 8 * count * size
    return [problem.name, count, size, *(report.number(each / 2**20) for each in sizes)]


def run(options: Options) -> None:
    solvers = options.chosen(fitters.SOLVERS)
    warm, ratios, first, memory = [], [], [], []
    for problem in options.build(squares.BUILDERS) if solvers else ():
        cells, ratio = _warm(problem, solvers)
        warm.append([problem.name, *cells, _shown(ratio)])
        ratios.append(ratio)
        if problem.name in _SMALL and {fitters.OURS, "optimistix"} <= set(solvers):
            first.append(_first_answers(problem.name, options.data))
        if problem.name == _LARGE and fitters.OURS in solvers:
            memory = [_memory(problem, copies) for copies in (1, 10)]
        jax.clear_caches()
    if ratios and None not in ratios:
        mean = geometric_mean(list(filter(None, ratios)))
        warm.append(["**geometric mean**", *[""] * len(solvers), _shown(mean)])
    tables = (
        report.table(["warm (ms)", *solvers, "ratio to the fastest"], warm),
        report.table(["first answer (s)", fitters.OURS, "optimistix", "ratio"], first),
        report.table(["memory (MiB)", "residuals", "params", "data", "solve", "J"], memory),
    )
    report.publish(options, "squares", NOTES, *tables)
