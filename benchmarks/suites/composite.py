"""f + ψ: ℓ1 penalties against FISTA, and bounds against SciPy's L-BFGS-B."""

from collections.abc import Callable
from functools import partial

import numpy as np
from jax.typing import DTypeLike

from benchmarks import data, judge, peers, problems, report
from benchmarks.data import Folder
from benchmarks.estimators import L1_SOLVER, scikit_learn
from benchmarks.options import Options
from benchmarks.problems import Case, make_case
from benchmarks.terms import L1, Box, Term

FISTA = "fista"
FISTA_STEPS = 50_000
NOTES = (
    "Float64, until the least subgradient of f + ψ is within 1e-6·min(1, |∇f(x0)|), with 1e-4 for "
    "the quadratic. The ℓ1 strength is 1e-3 for logistic regression and 0.1 for the lasso. FISTA "
    f"is given the exact L, restarts adaptively and may take {FISTA_STEPS:,} steps; jaxspec and "
    f"L-BFGS-B may take {peers.MAX_STEPS}. sklearn is {L1_SOLVER}, coordinate descent on the "
    f"Gram matrix, or an active-set method for non-negative least squares. {judge.RULES}"
)

Composite = tuple[Case, Term]


def _l1_logistic(name: str, folder: Folder, dtype: DTypeLike) -> Composite:
    args = data.two_classes(folder, name)
    x0 = np.zeros(args[0].shape[1])
    return make_case(f"l1-{name}", problems.logistic_loss, x0, args, dtype), L1(1e-3)


def _lasso(folder: Folder, dtype: DTypeLike) -> Composite:
    features, prices = data.libsvm(folder, "housing_scale")
    x0, args = np.zeros(features.shape[1]), (features.toarray(), prices)
    return make_case("lasso-housing", problems.least_squares_loss, x0, args, dtype), L1(0.1)


def _nonnegative_least_squares(folder: Folder, dtype: DTypeLike) -> Composite:
    rng = np.random.default_rng(0)
    features = rng.uniform(size=(2000, 500))
    args = (features, features @ np.maximum(rng.normal(size=500), 0) + rng.normal(size=2000))
    case = make_case("nnls", problems.least_squares_loss, np.zeros(500), args, dtype)
    return case, Box(0.0, np.inf)


def _deconvolution(folder: Folder, dtype: DTypeLike) -> Composite:
    """A few spikes under a wide blur: the Hessian is singular, and most entries end at zero."""
    rng, places = np.random.default_rng(0), np.arange(100)
    blur = np.exp(-(((places[:, None] - places) / 5) ** 2) / 2)
    spikes = np.where(rng.uniform(size=100) < 0.1, rng.uniform(1, 3, 100), 0)
    args = blur, blur @ spikes + rng.normal(0, 0.01, 100)
    case = make_case("deconvolution", problems.least_squares_loss, np.zeros(100), args, dtype)
    return case, Box(0.0, np.inf)


def _boxed(name: str, box: Box, folder: Folder, dtype: DTypeLike) -> Composite:
    case = (problems.PROBLEMS | problems.OTHERS)[name](folder, dtype)
    return case._replace(name=f"box-{name}", x0=case.x0.clip(*box)), box


PROBLEMS: dict[str, Callable[[Folder, DTypeLike], Composite]] = {
    "l1-a9a": partial(_l1_logistic, "a9a"),
    "l1-german.numer": partial(_l1_logistic, "german.numer"),
    "lasso-housing": _lasso,
    "nnls": _nonnegative_least_squares,
    "deconvolution": _deconvolution,
    "box-mushrooms": partial(_boxed, "mushrooms", Box(-1.0, 1.0)),
    "box-german.numer": partial(_boxed, "german.numer", Box(-0.2, 0.2)),
    "box-spiked-quadratic": partial(_boxed, "spiked-quadratic", Box(-1.0, 1.0)),
    "box-rosenbrock": partial(_boxed, "rosenbrock", Box(-1.5, 0.8)),
}


def lipschitz_constant(case: Case) -> float:
    """Return the least L for a linear model's gradient, from the features' spectral norm."""
    features = np.asarray(case.args[0])
    curvature = {problems.logistic_loss: 0.25, problems.least_squares_loss: 1.0}[case.fun]
    return curvature * float(np.linalg.norm(features, 2)) ** 2 / len(features)


def solvers_for(case: Case, term: Term) -> dict[str, peers.Solver]:
    solvers = {peers.OURS: peers.jitted(peers.jaxspec_minimize, term=term)}
    if isinstance(term, L1):
        solvers[FISTA] = peers.jitted(
            peers.fista, term=term, lipschitz=lipschitz_constant(case), max_steps=FISTA_STEPS
        )
    else:
        solvers[peers.SCIPY] = partial(peers.scipy_lbfgsb, term=term)
    return solvers | scikit_learn(case, term)


def run(options: Options) -> None:
    penalised: dict[str, judge.Row] = {}
    bounded: dict[str, judge.Row] = {}
    for case, term in options.build(PROBLEMS):
        rows = penalised if isinstance(term, L1) else bounded
        solvers = options.chosen(solvers_for(case, term))
        rows[case.name] = judge.measure(case, solvers, judge.checker(case, term))
    times = report.time_table(penalised, [FISTA]), report.time_table(bounded, [peers.SCIPY])
    report.publish(options, "composite", NOTES, *times, report.detail_table(penalised | bounded))
