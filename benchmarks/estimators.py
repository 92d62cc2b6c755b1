"""scikit-learn's estimators as solvers, for the problems that it has a model for."""

import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Lasso, LinearRegression, LogisticRegression

from benchmarks import problems
from benchmarks.judge import checker
from benchmarks.peers import Outcome, Run, Solver, one_blas_thread
from benchmarks.problems import Case
from benchmarks.terms import L1, Box, Term
from benchmarks.timing import best_times, time_once

SKLEARN = "sklearn"
_PATIENCE_SECONDS = 5.0
# scikit-learn 1.10 replaces C with its inverse, alpha, and liblinear with newton-cd-gram.
_HAS_ALPHA = hasattr(LogisticRegression(), "alpha")
L1_SOLVER = "newton-cd-gram" if _HAS_ALPHA else "liblinear"


def _logistic(penalty: float, **settings: Any) -> LogisticRegression:
    strength = {"alpha": penalty} if _HAS_ALPHA else {"C": 1 / penalty}
    return LogisticRegression(fit_intercept=False, **strength, **settings)


def _estimator(case: Case, term: Term | None) -> Any:
    """Return the estimator with the same minimiser as the case, or None."""
    loss = case.fun
    if loss is problems.ridge_logistic_loss and term is None:
        return _logistic(1.0, solver="newton-cholesky")
    if loss is problems.softmax_loss and term is None:
        # A dense Hessian in all the classes' weights would take minutes to form.
        return _logistic(2 * problems.SOFTMAX_PENALTY * len(case.args[1]), solver="newton-cg")
    if loss is problems.logistic_loss and isinstance(term, L1):
        penalty = term.strength * len(case.args[1])
        return _logistic(penalty, l1_ratio=1, solver=L1_SOLVER, random_state=0)
    if loss is problems.least_squares_loss and isinstance(term, L1):
        return Lasso(term.strength, precompute=True, max_iter=100_000, fit_intercept=False)
    if loss is problems.least_squares_loss and term == Box(0, np.inf):
        return LinearRegression(positive=True, fit_intercept=False)
    return None


def scikit_learn(case: Case, term: Term | None = None) -> dict[str, Solver]:
    """Return scikit-learn as a table of one solver, or of none if it has no such model.

    Each estimator's ``tol`` means something else, so trial fits, off the clock, lower it from the
    usual 1e-4 until the harness's test passes, and then choose between one BLAS thread and all.
    """
    estimator = _estimator(case, term)

    def prepare(case: Case) -> Run:
        features, targets = map(np.array, case.args)

        def run() -> Outcome:
            with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
                estimator.fit(features, targets)
            weights = jnp.asarray(estimator.coef_.T.reshape(case.x0.shape))
            return Outcome(weights, False, getattr(estimator, "n_iter_", 0), 0)

        def run_on_one_thread() -> Outcome:
            with one_blas_thread():
                return run()

        check = checker(case, term)
        for tol in 10.0 ** -np.arange(4, 13) if hasattr(estimator, "max_iter") else []:
            estimator.set_params(tol=tol)
            seconds, outcome = time_once(run)
            if check(outcome.params)[1] <= case.tol or seconds > _PATIENCE_SECONDS:
                break
        runs = {"all threads": run, "one thread": run_on_one_thread}
        trials = best_times(runs, budget=0.2, max_repeats=3)
        return runs[min(trials, key=lambda name: trials[name].seconds)]

    return {} if estimator is None else {SKLEARN: prepare}
