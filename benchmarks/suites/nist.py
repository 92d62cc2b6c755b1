"""Correct digits and true statuses on NIST's certified regressions, in both precisions."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.optimize

import jaxspec
from benchmarks import nist, report
from benchmarks.nist import Regression
from benchmarks.options import Options

DIGITS = {"float64": 6, "float32": 4}

NOTES = (
    "NIST's 27 fits from both of its starts, as eager calls with each solver's defaults and exact "
    "derivatives. Digits are those of the worst parameter, of the 11 that are certified. A run is "
    "right with 6 in float64, or 4 in float32. A success is false if the run is not right, and "
    "Levenberg-Marquardt in float64 lowers the sum from there by more than a millionth, and by "
    "more than rounding each residual could change it in the run's precision. `!` marks a false "
    "success, and `?` a run that reported a failure."
)

# A fit maps a start to the params found, whether it reports success, and any standard errors.
Fit = Callable[[np.ndarray], tuple[Any, ...]]


class Run(NamedTuple):
    digits: float
    right: bool
    claimed: bool
    false_success: bool
    error_digits: float | None  # of the standard errors


def _on_host(function: Callable[..., Any], problem: Regression, dtype: str) -> Callable[..., Any]:
    jitted, data = jax.jit(function), (problem.x.astype(dtype), problem.y.astype(dtype))
    return lambda params: np.asarray(jitted(np.asarray(params, dtype), *data), float)


def _curve_fit(problem: Regression, dtype: str) -> Fit:
    def fit(start: np.ndarray) -> tuple[Any, ...]:
        inputs = (each.astype(dtype) for each in (start, problem.x, problem.y))
        result = jaxspec.curve_fit(problem.model, *inputs)
        return result.params, bool(result.success), result.standard_errors

    return fit


def _minimize(problem: Regression, dtype: str) -> Fit:
    def fit(start: np.ndarray) -> tuple[Any, bool]:
        data = problem.x.astype(dtype), problem.y.astype(dtype)
        result = jaxspec.minimize(loss, start.astype(dtype), data)
        return result.params, bool(result.success)

    loss = partial(Regression.sum_of_squares, problem)
    return fit


def _least_squares(problem: Regression, dtype: str, **settings: Any) -> Fit:
    residuals = _on_host(problem.residuals, problem, dtype)
    jacobian = _on_host(jax.jacfwd(problem.residuals), problem, dtype)

    def fit(start: np.ndarray) -> tuple[Any, bool]:
        end = scipy.optimize.least_squares(residuals, start, jacobian, **settings)
        return end.x, end.success

    return fit


def _bfgs(problem: Regression, dtype: str) -> Fit:
    value = _on_host(problem.sum_of_squares, problem, dtype)
    gradient = _on_host(jax.grad(problem.sum_of_squares), problem, dtype)

    def fit(start: np.ndarray) -> tuple[Any, bool]:
        end = scipy.optimize.minimize(value, start, jac=gradient, method="BFGS")
        return end.x, end.success

    return fit


SOLVERS = {
    "curve_fit": _curve_fit,
    "minimize": _minimize,
    "scipy-least_squares": _least_squares,
    "scipy-bfgs": _bfgs,
}


def can_improve(problem: Regression, params: Any, dtype: str) -> bool:
    """Say whether an independent solver gains more from these params than rounding explains."""
    params = np.asarray(params, float)
    residuals = _on_host(problem.residuals, problem, "float64")
    jacobian = _on_host(jax.jacfwd(problem.residuals), problem, "float64")(params)
    tight = dict.fromkeys(["ftol", "xtol", "gtol"], 1e-15)
    better, _ = _least_squares(problem, "float64", method="lm", x_scale="jac", **tight)(params)
    before, after = residuals(params), residuals(better)
    errors = np.finfo(dtype).eps * (np.abs(problem.y) + np.abs(jacobian) @ np.abs(params))
    # The peers promise no more than about eight digits of the sum.
    slight = max(1e-6 * before @ before, errors @ (2 * np.abs(before) + errors))
    return bool(before @ before - after @ after > slight)


def attempt(problem: Regression, fit: Fit, start: np.ndarray, dtype: str) -> Run:
    with np.errstate(all="ignore"):
        params, claimed, *errors = fit(start)
        right = (digits := problem.digits(params)) >= DIGITS[dtype]
        false = claimed and not right and can_improve(problem, params, dtype)
        error_digits = nist.digits(errors[0], problem.deviations) if errors else None
    return Run(digits, right, claimed, false, error_digits)


def _cell(runs: list[Run]) -> str:
    marks = (f"{run.digits:.1f}{'!' * run.false_success}{'?' * (not run.claimed)}" for run in runs)
    return ", ".join(marks)


def _summary(column: tuple[str, str], runs: list[Run]) -> list[Any]:
    errors = [run.error_digits for run in runs if run.error_digits is not None]
    return [
        *column,
        f"{sum(run.right for run in runs)} of {len(runs)}",
        sum(run.false_success for run in runs),
        sum(run.right and not run.claimed for run in runs),
        f"{np.mean([run.digits for run in runs]):.1f}",
        f"{np.mean(errors):.1f} (least {min(errors):.1f})" if errors else report.ABSENT,
    ]


def run(options: Options) -> None:
    solvers = options.chosen(SOLVERS)
    columns = [(dtype, solver) for dtype in DIGITS for solver in solvers]
    rows: dict[str, list[list[Run]]] = {}
    for problem in options.build(nist.BUILDERS):
        fits = [(solvers[solver](problem, dtype), dtype) for dtype, solver in columns]
        rows[problem.name] = [
            [attempt(problem, fit, start, dtype) for start in problem.starts] for fit, dtype in fits
        ]
        jax.clear_caches()
    by_column = zip(columns, zip(*rows.values(), strict=True), strict=False)
    header = ["precision", "solver", "right", "false successes", "right, but called a failure"]
    summary = report.table(
        [*header, "mean digits", "of the standard errors"],
        (_summary(column, [run for pair in pairs for run in pair]) for column, pairs in by_column),
    )
    digits = report.table(
        ["correct digits", *(f"{solver}, {dtype}" for dtype, solver in columns)],
        ([name, *map(_cell, cells)] for name, cells in rows.items()),
    )
    report.publish(options, "nist", NOTES, summary, digits)
