"""Roots of the CUTEst systems of nonlinear equations that sif2jax implements."""

import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxspec
from benchmarks import report
from benchmarks.options import Options, log
from benchmarks.suites.cutest import import_problems

MAX_SIZE, SOLVED = 100, 1e-8
_PATIENCE = 10.0  # seconds, for each solver. Only fits without a root take so long.

NOTES = (
    f"Systems with n ≤ {MAX_SIZE}, within their bounds if they have any. Many have more equations "
    "than unknowns, and no root. SciPy's `least_squares` has the exact Jacobian, and its "
    f"tolerances at 1e-15. Each solver gets {_PATIENCE:.0f} s after its first step. A system is "
    f"solved if no residual exceeds {SOLVED:g} · max(1, its terms |J| |x|), and a root is false if "
    "it is claimed but not solved."
)


class System(NamedTuple):
    name: str
    residuals: Callable[[Any], jax.Array]
    x0: np.ndarray
    bounds: np.ndarray | None


class Run(NamedTuple):
    solved: bool
    claimed: bool
    jacobians: int


def _is_late() -> Callable[[Any], bool]:
    """Return a callback that says when the time since its first call is up."""
    deadline = functools.cache(lambda: time.perf_counter() + _PATIENCE)
    return lambda _: time.perf_counter() > deadline()


def _ours(system: System) -> tuple[Any, bool, int]:
    box = None if system.bounds is None else jaxspec.prox.box(*system.bounds)
    result = jaxspec.root(system.residuals, system.x0, prox=box, callback=_is_late())
    return result.params, bool(result.success), int(result.num_grads)


def _scipy(system: System) -> tuple[Any, bool, int]:
    residuals, jacobian = jax.jit(system.residuals), jax.jit(jax.jacfwd(system.residuals))
    lower, upper = (-np.inf, np.inf) if system.bounds is None else system.bounds
    # It refuses equal bounds, so it gets only the unknowns that are free.
    free = np.broadcast_to(lower < upper, system.x0.shape)

    def whole(part: np.ndarray) -> np.ndarray:
        x = system.x0.copy()
        x[free] = part
        return x

    is_late = _is_late()

    def stop(x: np.ndarray) -> None:
        if is_late(x):
            raise StopIteration

    end = scipy.optimize.least_squares(
        lambda part: np.asarray(residuals(whole(part))),
        system.x0[free],
        lambda part: np.asarray(jacobian(whole(part)))[:, free],
        bounds=[np.broadcast_to(side, free.shape)[free] for side in (lower, upper)],
        max_nfev=5000,
        callback=stop,
        **dict.fromkeys(["ftol", "xtol", "gtol"], 1e-15),
    )
    return whole(end.x), False, end.njev


SOLVERS = {"jaxspec": _ours, "least_squares": _scipy}


def systems(only: tuple[str, ...]) -> list[System]:
    def build(problem: Any) -> System:
        bounds = None if problem.bounds is None else np.asarray(problem.bounds, float)
        x0 = np.asarray(problem.y0, float)
        x0 = x0 if bounds is None else x0.clip(*bounds)
        return System(problem.name, lambda x: jnp.ravel(problem.constraint(x)[0]), x0, bounds)

    problems = import_problems("_nonlinear_equations").nonlinear_equations_problems
    unique = {each.name: each for each in problems if each.name in (only or [each.name])}
    return [build(each) for _, each in sorted(unique.items()) if each.num_variables() <= MAX_SIZE]


def attempt(system: System, solver: Callable[[System], tuple[Any, bool, int]]) -> Run:
    try:
        with np.errstate(all="ignore"):
            x, claimed, jacobians = solver(system)
    except ValueError as error:
        log(f"{system.name}: {error}")
        return Run(False, False, 0)
    values, jacobian = jax.jit(lambda x: (system.residuals(x), jax.jacfwd(system.residuals)(x)))(x)
    terms = np.nan_to_num(np.abs(jacobian) @ np.abs(x), posinf=0)
    return Run(bool(np.all(np.abs(values) <= SOLVED * np.maximum(1, terms))), claimed, jacobians)


def run(options: Options) -> None:
    solvers = options.chosen(SOLVERS)
    rows: dict[str, dict[str, Run]] = {}
    for system in systems(options.only):
        rows[system.name] = {name: attempt(system, solver) for name, solver in solvers.items()}
        log(f"{system.name}: {rows[system.name]}")
        jax.clear_caches()

    def summary(solver: str) -> list[Any]:
        runs = {name: row[solver] for name, row in rows.items()}
        missed = [
            n for n, row in rows.items() if any(r.solved > runs[n].solved for r in row.values())
        ]
        return [
            solver,
            f"{sum(run.solved for run in runs.values())} of {len(runs)}",
            sum(run.claimed for run in runs.values()) or report.ABSENT,
            sum(run.claimed and not run.solved for run in runs.values()),
            ", ".join(missed),
        ]

    header = ["solver", "solved", "roots claimed", "false roots", "solved by the other alone"]
    report.publish(options, "equations", NOTES, report.table(header, map(summary, solvers)))
