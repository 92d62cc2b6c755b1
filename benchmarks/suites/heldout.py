"""Jobs that played no part in tuning, to check that it carries over."""

from benchmarks import jobs, judge, peers, report
from benchmarks.options import Options
from benchmarks.unseen import UNSEEN

NOTES = f"Float64, until |∇f| ≤ 1e-6·min(1, |∇f(x0)|) or {jobs.MAX_STEPS} steps. {judge.RULES}"


def run(options: Options) -> None:
    solvers = options.chosen(peers.main_solvers(jobs.MAX_STEPS))
    rows = {case.name: judge.measure(case, solvers) for case in options.build(UNSEEN)}
    times = report.time_table(rows, peers.MAIN_PEERS)
    report.publish(options, "heldout", NOTES, times, report.detail_table(rows))
