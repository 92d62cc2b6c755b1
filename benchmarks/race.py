"""The suite that several lists of problems share: jaxspec beside optax and SciPy, by the clock."""

from collections.abc import Iterable

from benchmarks import judge, peers, report
from benchmarks.options import Options
from benchmarks.problems import Case


def run(
    options: Options,
    suite: str,
    notes: str,
    cases: Iterable[Case],
    max_steps: int = peers.MAX_STEPS,
) -> None:
    solvers = options.chosen(peers.main_solvers(max_steps))
    rows = {case.name: judge.measure(case, solvers) for case in cases}
    times = report.time_table(rows, peers.MAIN_PEERS)
    report.publish(options, suite, notes, times, report.detail_table(rows))
