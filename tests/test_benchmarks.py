"""The benchmark harness: its peers find the right answers, and it credits only real ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from sklearn.linear_model import Lasso

from benchmarks import estimators, judge, nist, peers, problems, report, timing
from benchmarks.options import Options
from benchmarks.peers import Outcome
from benchmarks.suites import batches, composite, cutest
from benchmarks.suites import nist as nist_suite
from benchmarks.terms import L1, Box

_rng = np.random.default_rng(0)
FEATURES = _rng.normal(size=(30, 5)) * [1, 2, 3, 4, 5]
TARGETS = FEATURES @ [1.0, -1.0, 0.0, 0.5, 0.0] + _rng.normal(0, 0.1, 30)
SOLUTION = np.linalg.lstsq(FEATURES, TARGETS)[0]


@pytest.fixture(scope="module")
def case():
    args = (FEATURES, TARGETS)
    return problems.make_case("fit", problems.least_squares_loss, np.zeros(5), args, jnp.float64)


def returning(params, claimed):
    return lambda case: lambda: Outcome(jnp.asarray(params), claimed, 1, 1)


def run_of(seconds, reached=True, counts=True):
    return judge.Measurement(seconds, 0.0, 0.0, 0.0, 1, 1, 0, reached, counts)


@pytest.mark.parametrize(
    "solver",
    [
        peers.jitted(peers.optax_lbfgs),
        peers.scipy_lbfgsb,
        peers.scipy_trust,
        peers.scipy_bfgs,
    ],
    ids=["optax", "scipy", "trust-ncg", "scipy-bfgs"],
)
def test_peers_stop_soon_at_the_least_squares_solution(case, solver):
    # optax's line search mixes integer types.
    with jax.numpy_dtype_promotion("standard"):
        outcome = solver(case)()
    assert outcome.claimed
    assert 0 < outcome.steps <= outcome.grads < 50
    np.testing.assert_allclose(outcome.params, SOLUTION, atol=1e-5)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        (L1(0.6), Lasso(0.6, fit_intercept=False, tol=1e-14).fit(FEATURES, TARGETS).coef_),
        (Box(0.0, np.inf), scipy.optimize.nnls(FEATURES, TARGETS)[0]),
    ],
    ids=["l1", "box"],
)
def test_composite_peers_find_the_answer_and_pass_the_check(case, term, expected):
    assert 0 < np.count_nonzero(expected) < 5
    check, solvers = judge.checker(case, term), composite.solvers_for(case, term)
    del solvers[peers.OURS]
    assert len(solvers) == 2
    for solver in solvers.values():
        params = solver(case)().params
        np.testing.assert_allclose(params, expected, atol=1e-5)
        assert check(params)[1] <= case.tol
    assert check(case.x0)[1] > 0.1


def test_scikit_learn_minimises_the_same_logistic_objective():
    case = problems.random_logistic(40, 3, jnp.float64)
    row = judge.measure(case, estimators.scikit_learn(case), budget=0)
    assert row["sklearn"].reached


def test_the_harness_does_not_take_a_solver_at_its_word(case):
    solvers = {
        "right": returning(SOLUTION, claimed=False),
        "close": returning(SOLUTION + 1e-4, claimed=True),
        "far": returning(SOLUTION + 1, claimed=True),
        "nan": returning(SOLUTION * np.nan, claimed=True),
    }
    row = judge.measure(case, solvers, budget=0)
    assert [run.reached for run in row.values()] == [True, False, False, False]
    assert [run.counts for run in row.values()] == [True, True, False, False]


def test_a_batch_is_as_bad_as_its_worst_lane(case):
    batch = batches.stack("batch", [case, case])
    _, norm = batches.batch_checker(batch)(jnp.array([SOLUTION, np.zeros(5)]))
    assert norm == pytest.approx(np.linalg.norm(FEATURES.T @ TARGETS) / 30)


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
    assert judge.speedup(row, peers.MAIN_PEERS) == expected


def test_the_table_shows_lower_bounds_and_our_failures():
    rows = {
        "a": {"jaxspec": run_of(1), "optax": run_of(2)},
        "b": {"jaxspec": run_of(1), "optax": run_of(8, reached=False)},
        "c": {"jaxspec": run_of(1, counts=False), "optax": run_of(3)},
    }
    assert report.time_table(rows, ["optax"]).splitlines()[2:] == [
        "| a | 1000 | 2000 | 2 |",
        "| b | 1000 | >8000 | >8 |",
        "| c | 1000 † | 3000 | – |",
        "| **geometric mean** |  |  | >4 (2 of 3) |",
    ]


def test_calls_take_turns_and_a_slow_one_runs_once(monkeypatch):
    durations, order = {"a": [3, 1, 2], "slow": [50], "b": [2, 2, 1]}, []
    clock = [0]
    monkeypatch.setattr(timing.time, "perf_counter", lambda: clock[0])

    def call(name):
        order.append(name)
        clock[0] += durations[name].pop(0)

    calls = {name: lambda name=name: call(name) for name in durations}
    best = timing.best_times(calls, budget=10, max_repeats=3)
    assert order == ["a", "slow", "b", "b", "a", "a", "b"]
    assert [run.seconds for run in best.values()] == [1, 50, 1]


def test_a_problem_without_its_data_is_skipped(tmp_path, capsys):
    (tmp_path / "a9a").write_text("1 1:1 2:1\n2 1:-1\n")
    options = Options(tmp_path, data=tmp_path, only=("a9a", "w8a"))
    (built,) = options.build(problems.PROBLEMS)
    np.testing.assert_array_equal(built.args[1], [-1, 1])
    assert "w8a: skipped" in capsys.readouterr().err


def test_cutest_records_false_successes_and_keeps_the_latest_run(case, tmp_path):
    check, path = judge.checker(case), tmp_path / "solver.jsonl"
    for params, solved in [(SOLUTION + 1, False), (SOLUTION, True)]:
        cutest.append_record(path, cutest.attempt(case, returning(params, claimed=True), check))
        record = cutest.read_records(path)["fit"]
        assert (record["claimed"], record["solved"]) == (True, solved)


def test_cutest_profile_charges_for_products_and_failures():
    def record(solved, grads, hvps=0):
        return {"solved": solved, "grads": grads, "hvps": hvps}

    results = {
        "one": {"p": record(True, 10, 20), "q": record(False, 1), "r": record(False, 1)},
        "two": {"p": record(True, 15), "q": record(True, 99), "r": record(False, 1)},
    }
    ratios = cutest.cost_ratios(results, ["p", "q", "r"])
    assert list(ratios["one"]) == [2, np.inf, np.inf]
    assert list(ratios["two"]) == [1, 1, np.inf]


def test_nist_files_are_read_and_an_early_stop_is_a_false_success(tmp_path):
    (tmp_path / "nist").mkdir()
    rows = "".join(f"  {2 * x**3 + 0.1 * (-1) ** x}  {x}\r\n" for x in range(1, 7))
    text = "Data: 1 Response\r\n  b1 = 1 1.5 2.0 0.1\r\n  b2 = 5 4 3.0 0.1\r\nData:  y  x\r\n"
    (tmp_path / "nist" / "DanWood.dat").write_bytes((text + rows).encode())
    problem = nist.read("DanWood", tmp_path)
    assert problem.starts.tolist() == [[1, 5], [1.5, 4]] and problem.x.tolist() == [*range(1, 7)]
    assert problem.digits([2.0002, 3]) == pytest.approx(4)

    best = scipy.optimize.curve_fit(lambda x, a, b: a * x**b, problem.x, problem.y, (2, 3))[0]
    for params, false in [(best, False), (best * 1.001, True)]:
        run = nist_suite.attempt(problem, lambda _, p=params: (p, True), best, "float64")
        assert run.false_success == false
