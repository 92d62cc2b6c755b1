"""Jobs that played no part in tuning, to check that it carries over."""

from typing import Any

import jaxspec
from benchmarks import jobs, judge, peers, report
from benchmarks.heldout import HELDOUT
from benchmarks.options import Options
from benchmarks.problems import Case

NOTES = (
    "The defaults were not tuned on these. "
    f"Float64, until |∇f| ≤ 1e-6·min(1, |∇f(x0)|) or {jobs.MAX_STEPS} steps. {judge.RULES} "
    "In the second table jaxspec has no `tol`, and so goes on until its check passes."
)
_DEFAULTS = "jaxspec-defaults"


def _with_defaults(case: Case) -> peers.Run:
    def loop(fun: Any, x0: Any, args: Any, tol: float) -> peers.Outcome:
        end = jaxspec.minimize(fun, x0, args)
        return peers.Outcome(end.params, end.success, end.num_steps, end.num_grads, end.num_hvps)

    return peers.jitted(loop)(case)


def run(options: Options) -> None:
    solvers = options.chosen(peers.main_solvers(jobs.MAX_STEPS) | {_DEFAULTS: _with_defaults})
    rows = {case.name: judge.measure(case, solvers) for case in options.build(HELDOUT)}

    def with_ours(solver: str) -> str:
        names = {solver: peers.OURS} | {name: name for name in peers.MAIN_PEERS}
        chosen = {
            problem: {shown: row[name] for name, shown in names.items() if name in row}
            for problem, row in rows.items()
        }
        return report.time_table(chosen, peers.MAIN_PEERS)

    tables = with_ours(peers.OURS), with_ours(_DEFAULTS), report.detail_table(rows)
    report.publish(options, "heldout", NOTES, *tables)
