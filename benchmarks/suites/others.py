"""Smooth problems of other kinds than the main list's. Tuning looks at them."""

from benchmarks import judge, peers, report
from benchmarks.options import Options
from benchmarks.problems import OTHERS

NOTES = (
    "Float64, until |∇f| ≤ 1e-6·min(1, |∇f(x0)|), with 1e-3 for the network, or "
    f"{peers.MAX_STEPS} steps. {judge.RULES}"
)


def run(options: Options) -> None:
    solvers = options.chosen(peers.main_solvers())
    rows = {case.name: judge.measure(case, solvers) for case in options.build(OTHERS)}
    times = report.time_table(rows, peers.MAIN_PEERS)
    report.publish(options, "others", NOTES, times, report.detail_table(rows))
