"""Smooth problems of other kinds than the main list's, to check that tuning carries over."""

from benchmarks import judge, peers, report
from benchmarks.options import Options
from benchmarks.problems import OTHERS
from benchmarks.unseen import UNSEEN

NOTES = (
    "Float64, until |∇f| ≤ 1e-6·min(1, |∇f(x0)|), with 1e-3 for the network, or "
    f"{peers.MAX_STEPS} steps. The second table's problems played no part in tuning. {judge.RULES}"
)


def run(options: Options) -> None:
    solvers = options.chosen(peers.main_solvers())
    others, unseen = (
        {case.name: judge.measure(case, solvers) for case in options.build(problems)}
        for problems in (OTHERS, UNSEEN)
    )
    times = [report.time_table(rows, peers.MAIN_PEERS) for rows in (others, unseen)]
    report.publish(options, "heldout", NOTES, *times, report.detail_table(others | unseen))
