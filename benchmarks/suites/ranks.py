"""What naming a rank costs in gradients, with its own memory and with the default's."""

import statistics
from typing import Any

from benchmarks import jobs, peers, report
from benchmarks.options import Options
from benchmarks.problems import Case

_SETTINGS: dict[str, dict[str, Any]] = {
    "default": {},
    "rank=16": {"rank": 16},
    'rank=16, memory="auto"': {"rank": 16, "memory": "auto"},
}
NOTES = (
    "Gradients on the jobs, to the tolerance of the `jobs` suite, with the Hessian products in "
    "brackets. `>` marks a run that missed it. The last row is relative to the default."
)


def _solve(case: Case, settings: dict[str, Any]) -> peers.Outcome:
    return peers.jitted(peers.jaxspec_minimize, max_steps=jobs.MAX_STEPS, **settings)(case)()


def run(options: Options) -> None:
    runs = {
        case.name: [_solve(case, settings) for settings in _SETTINGS.values()]
        for case in options.build(jobs.JOBS)
    }
    rows = [
        [name, *(f"{'' if end.claimed else '>'}{end.grads} ({end.hvps})" for end in ends)]
        for name, ends in runs.items()
    ]
    ratios = [[float(end.grads / ends[0].grads) for end in ends] for ends in runs.values()]
    if ratios:
        means = map(statistics.geometric_mean, zip(*ratios, strict=True))
        rows.append(["**geometric mean**", *map(report.number, means)])
    report.publish(options, "ranks", NOTES, report.table(["job", *_SETTINGS], rows))
