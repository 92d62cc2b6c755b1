"""Measure solvers on a case, check their answers, and decide which runs count."""

import statistics
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from benchmarks.peers import OURS, Solver
from benchmarks.problems import Case, Params
from benchmarks.terms import Term
from benchmarks.timing import best_times, time_once

# The harness's gradient is another program than the solver's, and rounds differently.
RECHECK_SLACK = 2.0

RULES = (
    "Times are the best of the warm calls. The harness recomputes each final value and gradient. "
    "`>` marks a run that missed the tolerance, whose time is a lower bound, and a ratio that "
    "rests on one. `†` marks a run that does not count: its value is more than 5% plus "
    "max(1e-6, tol²) above the best found. A ratio above 1 means that jaxspec is faster."
)

Check = Callable[[Params], tuple[float, float]]


class Measurement(NamedTuple):
    seconds: float
    compile_seconds: float
    value: float
    grad_norm: float
    steps: int
    grads: int
    hvps: int
    reached: bool
    counts: bool


Row = dict[str, Measurement]


class Ratio(NamedTuple):
    value: float
    lower_bound: bool


def checker(case: Case, term: Term | None = None) -> Check:
    """Return a function from params to f + ψ and the norm of its least subgradient."""
    value_and_grad = jax.jit(jax.value_and_grad(case.fun))

    def check(params: Params) -> tuple[float, float]:
        value, grad = value_and_grad(params, *case.args)
        grad = np.asarray(ravel_pytree(grad)[0], np.float64)
        if term is not None:
            value, grad = value + term.value(params), term.least_subgradient(params, grad)
        return float(value), float(np.linalg.norm(grad))

    return check


def near_best(value: float, values: Iterable[float], tol: float) -> bool:
    """Say whether ``value`` is as good as the best of ``values``, and so no other optimum."""
    best = min(filter(np.isfinite, values), default=np.nan)
    return bool(np.isfinite(value) and value <= best + 0.05 * abs(best) + max(1e-6, tol**2))


def measure(
    case: Case, solvers: Mapping[str, Solver], check: Check | None = None, budget: float = 1.0
) -> Row:
    """Compile, time and check each solver. The counts of a batch are its worst lane's."""
    check = check or checker(case)
    prepared = {name: time_once(partial(solver, case)) for name, solver in solvers.items()}
    timings = best_times({name: run for name, (_, run) in prepared.items()}, budget)
    checked = {name: check(timing.output.params) for name, timing in timings.items()}
    values = [value for value, _ in checked.values()]
    row = {}
    for name, (seconds, outcome) in timings.items():
        value, grad_norm = checked[name]
        row[name] = Measurement(
            seconds=seconds,
            compile_seconds=prepared[name].seconds,
            value=value,
            grad_norm=grad_norm,
            steps=int(np.max(outcome.steps)),
            grads=int(np.max(outcome.grads)),
            hvps=int(np.max(outcome.hvps)),
            reached=grad_norm <= case.tol * (RECHECK_SLACK if np.all(outcome.claimed) else 1),
            counts=near_best(value, values, case.tol),
        )
    return row


def speedup(row: Row, peers: Iterable[str]) -> Ratio | None:
    """Return the fastest peer's time over ours, or None if we failed or no peer ran.

    A peer that gave up early at a good value still sets the time, so the ratio errs against us.
    """
    ours, rivals = row.get(OURS), [row[name] for name in peers if name in row]
    if ours is None or not (ours.reached and ours.counts and rivals):
        return None
    fastest = min([run for run in rivals if run.counts] or rivals, key=lambda run: run.seconds)
    return Ratio(fastest.seconds / ours.seconds, not (fastest.reached and fastest.counts))


def geometric_mean(ratios: list[Ratio]) -> Ratio:
    mean = statistics.geometric_mean(ratio.value for ratio in ratios)
    return Ratio(mean, any(ratio.lower_bound for ratio in ratios))
