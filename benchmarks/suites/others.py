"""Smooth problems of other kinds than the main list's. Tuning looks at them."""

from benchmarks import judge, peers, race
from benchmarks.options import Options
from benchmarks.problems import OTHERS

NOTES = (
    "The defaults were tuned on these. "
    "Float64, until |∇f| ≤ 1e-6·min(1, |∇f(x0)|), with 1e-3 for the network, or "
    f"{peers.MAX_STEPS} steps. {judge.RULES}"
)


def run(options: Options) -> None:
    race.run(options, "others", NOTES, options.build(OTHERS))
