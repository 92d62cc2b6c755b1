"""Wall-clock time on eight real jobs, beside limited-memory and dense BFGS."""

from functools import partial

from benchmarks import jobs, judge, peers, report
from benchmarks.options import Options
from benchmarks.problems import Case

# SciPy's update multiplies n × n matrices, which above this size takes minutes.
_SCIPY_BFGS_SIZE = 1000
NOTES = (
    f"Float64, until |∇f| ≤ 1e-6·min(1, |∇f(x0)|) or {jobs.MAX_STEPS} steps. optax is L-BFGS and "
    f"scipy is L-BFGS-B. SciPy's BFGS is left out above n = {_SCIPY_BFGS_SIZE}. {judge.RULES}"
)


def _solvers(case: Case) -> dict[str, peers.Solver]:
    solvers = peers.main_solvers(jobs.MAX_STEPS)
    if case.x0.size <= _SCIPY_BFGS_SIZE:
        solvers["scipy-bfgs"] = partial(peers.scipy_bfgs, max_steps=jobs.MAX_STEPS)
    dense = peers.jitted(peers.optimistix_bfgs, max_steps=jobs.MAX_STEPS, limited=False)
    return solvers | {"optimistix-bfgs": dense}


def run(options: Options) -> None:
    rows = {
        case.name: judge.measure(case, options.chosen(_solvers(case)), budget=2.0)
        for case in options.build(jobs.JOBS)
    }
    times = report.time_table(rows, peers.MAIN_PEERS)
    report.publish(options, "jobs", NOTES, times, report.detail_table(rows))
