"""The benchmark harness: its peers find the right answers, and it credits only real ones."""

from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from sklearn.linear_model import Lasso

from benchmarks import constrained, fitters, measure, nist, peers, problems, report
from benchmarks.__main__ import parse, run_table
from benchmarks.cutest import Equations
from benchmarks.fits import Squares
from benchmarks.problems import L1, Box
from benchmarks.tables import TABLES, Table

_rng = np.random.default_rng(0)
FEATURES = _rng.normal(size=(30, 5)) * [1, 2, 3, 4, 5]
TARGETS = FEATURES @ [1.0, -1.0, 0.0, 0.5, 0.0] + _rng.normal(0, 0.1, 30)
SOLUTION = np.linalg.lstsq(FEATURES, TARGETS)[0]
LASSO = Lasso(0.6, fit_intercept=False, tol=1e-14).fit(FEATURES, TARGETS).coef_
NONNEGATIVE = scipy.optimize.nnls(FEATURES, TARGETS)[0]


@pytest.fixture(scope="module")
def case():
    return problems.make_case(problems.least_squares_loss, np.zeros(5), (FEATURES, TARGETS))


def returning(params, claimed):
    return lambda case: lambda: peers.Outcome(jnp.asarray(params), claimed, 1, 1)


def run_of(seconds, reached=True, counts=True):
    return {"seconds": seconds, "reached": reached, "counts": counts}


@pytest.mark.parametrize(
    ("solver", "term", "expected"),
    [
        (peers.optax_lbfgs, None, SOLUTION),
        (peers.scipy_lbfgsb, None, SOLUTION),
        (peers.scipy_trust_exact, None, SOLUTION),
        (peers.fista, L1(0.6), LASSO),
        (peers.scikit_learn, L1(0.6), LASSO),
        (peers.scipy_lbfgsb, Box(0.0, np.inf), NONNEGATIVE),
        (peers.scikit_learn, Box(0.0, np.inf), NONNEGATIVE),
    ],
    ids=["optax", "scipy", "trust-exact", "fista", "lasso", "scipy-box", "nnls"],
)
def test_peers_stop_soon_at_the_answer_and_pass_the_check(case, solver, term, expected):
    case = case._replace(term=term)
    # optax's line search mixes integer types.
    with jax.numpy_dtype_promotion("standard"):
        outcome = solver(case)()
    np.testing.assert_allclose(outcome.params, expected, atol=1e-5)
    assert outcome.grads < 200
    assert case.check(outcome.params)[1] <= case.tol < 0.1 < case.check(case.x0)[1]


def test_scikit_learn_minimises_the_same_logistic_objective():
    args = FEATURES, np.sign(TARGETS + 5 * np.cos(np.arange(30)))
    case = problems.make_case(problems.logistic_loss, np.zeros(5), args, term=L1(0.05))
    assert case.check(peers.scikit_learn(case)().params)[1] <= case.tol


@pytest.mark.parametrize("solver", [fitters.scipy_least_squares, fitters.optimistix_lm])
def test_least_squares_peers_reach_a_goal_without_a_jacobian(solver, monkeypatch):
    monkeypatch.setattr(fitters, "DENSE_LIMIT", 0)
    goal = 1.01 * np.sum((FEATURES @ SOLUTION - TARGETS) ** 2) / 2
    problem = Squares(lambda x, a, b: a @ x - b, np.zeros(5), (FEATURES, TARGETS), goal=goal)
    with jax.numpy_dtype_promotion("standard"):
        found = np.asarray(solver(problem)())
    assert np.sum((FEATURES @ found - TARGETS) ** 2) / 2 <= goal


def test_the_harness_does_not_take_a_solver_at_its_word(case):
    solvers = {
        "right": returning(SOLUTION, claimed=False),
        "close": returning(SOLUTION + 1e-4, claimed=True),
        "far": returning(SOLUTION + 1, claimed=True),
        "nan": returning(SOLUTION * np.nan, claimed=True),
    }
    row = measure.race(case, solvers)
    assert [run["reached"] for run in row.values()] == [True, False, False, False]
    assert [run["counts"] for run in row.values()] == [True, True, False, False]


def test_false_successes_and_misses_are_counted(case, monkeypatch):
    monkeypatch.setattr(measure, "_SLOW_GRADIENT", np.inf)
    ends = {"A": (SOLUTION, True), "B": (SOLUTION + 1, True), "C": (SOLUTION + 1, False)}
    rows = {
        f"small/{name}": {"jaxspec": measure.solves(case, returning(*end))}
        for name, end in ends.items()
    }
    rows["small/D"] = {"jaxspec": {"solved": True, "claimed": True}, "scipy": {"slow": True}}
    assert TABLES["cutest"].layout(rows).endswith("| small | jaxspec | 1 of 3 | 1 | B, C |")


@pytest.mark.parametrize(("x", "solved"), [(np.sqrt(2), True), (1.41421, False)])
def test_a_root_must_vanish_beside_its_terms(x, solved):
    system = Equations(lambda x: 1e12 * (x**2 - 2), np.ones(1), None)
    assert measure.finds_root(system, lambda _: (np.array([x]), True))["solved"] == solved


@pytest.mark.parametrize(
    ("ours", "quick_peer", "expected"),
    [
        (run_of(2), run_of(4), (2, False)),
        (run_of(2), run_of(4, reached=False), (2, True)),
        (run_of(2), run_of(4, counts=False), (5, False)),
        (run_of(2, reached=False), run_of(4), None),
        (run_of(2, counts=False), run_of(4), None),
    ],
)
def test_which_runs_set_the_ratio(ours, quick_peer, expected):
    row = {"jaxspec": ours, "optax": run_of(10), "scipy": quick_peer, "other": run_of(1)}
    assert measure.time_ratio(row, ["optax", "scipy"], "jaxspec") == expected


def test_a_constrained_end_must_be_feasible_and_lowest_and_a_claim_stationary():
    # On the circle, x₀ + x₁ is least at (−1, −1) and largest at (1, 1).
    bound = np.array([2.0])
    program = constrained.Program(
        jnp.sum, lambda x: (x @ x)[None], bound, bound, np.array([-1.0, 0])
    )
    ends = {"largest": [1.0, 1], "on the way": [2**0.5, 0], "outside": [-2.0, -2]}
    solvers = {name: lambda _, x=x: lambda: (np.array(x), True) for name, x in ends.items()}
    solvers["SLSQP"] = constrained.SOLVERS["SLSQP"]
    row = {name: measure.ends_at(program, solver) for name, solver in solvers.items()}
    assert report.feasible(solvers, {"circle": row}).splitlines()[2:6] == [
        "| largest | 0 of 1 | 1 | 0 |  |",
        "| on the way | 0 of 1 | 0 | 1 |  |",
        "| outside | 0 of 1 | 0 | 1 |  |",
        "| SLSQP | 1 of 1 | 0 | 0 |  |",
    ]


def test_the_table_shows_lower_bounds_and_our_failures():
    rows = {
        "a": {"jaxspec": run_of(1), "optax": run_of(2)},
        "b": {"jaxspec": run_of(1), "optax": run_of(8, reached=False)},
        "c": {"jaxspec": run_of(1, counts=False), "optax": run_of(3)},
    }
    layout = report.by_problem(*report.times(rows["a"]), report.ratio("optax", "jaxspec"))
    assert layout(rows).splitlines()[2:] == [
        "| a | 1000 | 2000 | 2 |",
        "| b | 1000 | >8000 | >8 |",
        "| c | 1000 † | 3000 | – |",
        "| **geometric mean** |  |  | >4 (2 of 3) |",
    ]


def test_calls_take_turns_and_a_slow_one_runs_once(monkeypatch):
    durations, order = {"a": [3, 1, 2], "slow": [50], "b": [2, 2, 1]}, []
    clock = [0]
    monkeypatch.setattr(measure.time, "perf_counter", lambda: clock[0])

    def call(name):
        order.append(name)
        clock[0] += durations[name].pop(0)

    calls = {name: partial(call, name) for name in durations}
    best = measure.best_times(calls, budget=10, max_repeats=3)
    assert order == ["a", "slow", "b", "b", "a", "a", "b"]
    assert [run.seconds for run in best.values()] == [1, 50, 1]


def test_a_table_is_run_in_pieces_and_outlives_a_bad_problem(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(jax, "clear_caches", lambda: None)  # Other tests share those caches.
    calls = []

    def attempt(problem, solver):
        calls.append(problem * solver)
        return {"product": problem * solver}

    builders = {"small/a": lambda _: 1, "bad": lambda _: 1 / 0, "small/b": lambda _: 2}
    builders["w8a"] = problems.SMOOTH["w8a"]
    solvers = {"jaxspec/tol": 1, "peer": 10}
    columns = (report.field(name, name, "{product}") for name in solvers)
    layout = report.by_problem(*columns, means=False)
    table = Table(builders, solvers, measure.in_turn(attempt), layout, is_timed=False)

    def run(arguments):
        calls.clear()
        return run_table("t", table, parse([*arguments.split(), "--out", str(tmp_path)])), calls

    assert run("--only small --part 2 2 --solvers jaxspec") == (True, [2])
    assert run("") == (False, [1, 10, 20])
    assert "w8a: skipped" in capsys.readouterr().err
    assert run("--only a --fresh") == (True, [1, 10])
    assert run("--only misspelt") == (False, [])
    assert "| a | 1 | 10 |\n| b | 2 | 20 |\n\n" in (tmp_path / "t.md").read_text("utf-8")


@pytest.mark.parametrize("name", TABLES)
def test_the_manual_has_each_table_with_the_columns_that_the_runner_writes(name):
    page = (Path(__file__).parent.parent / "docs" / "benchmarks.md").read_text("utf-8")
    below = page[page.index(f"Table `{name}`") :].splitlines()
    header = next(line for line in below if line.startswith("|"))
    assert header == TABLES[name].layout({}).splitlines()[0]


def test_nist_files_are_read_and_an_early_stop_is_a_false_success(tmp_path):
    (tmp_path / "nist").mkdir()
    rows = "".join(f"  {2 * x**3 + 0.1 * (-1) ** x}  {x}\r\n" for x in range(1, 7))
    text = "Data: 1 Response\r\n  b1 = 1 1.5 2.0 0.1\r\n  b2 = 5 4 3.0 0.1\r\nData:  y  x\r\n"
    (tmp_path / "nist" / "DanWood.dat").write_bytes((text + rows).encode())
    problem = nist.read("DanWood", tmp_path)
    assert problem.starts.tolist() == [[1, 5], [1.5, 4]] and problem.x.tolist() == [*range(1, 7)]
    assert problem.digits([2.0002, 3]) == pytest.approx(4)

    best = scipy.optimize.curve_fit(lambda x, a, b: a * x**b, problem.x, problem.y, (2, 3))[0]
    problem = problem._replace(starts=[best, best * 1.001])
    runs = measure.certified(problem, lambda problem, dtype: lambda start: (start, True))
    assert [run["false"] for run in runs["float64"]] == [False, True]
