"""Jobs that played no part in tuning, to check that it carries over."""

from benchmarks import jobs, judge, race
from benchmarks.heldout import HELDOUT
from benchmarks.options import Options

NOTES = (
    "The defaults were not tuned on these. "
    f"Float64, until |∇f| ≤ 1e-6·min(1, |∇f(x0)|) or {jobs.MAX_STEPS} steps. {judge.RULES}"
)


def run(options: Options) -> None:
    race.run(options, "heldout", NOTES, options.build(HELDOUT), jobs.MAX_STEPS)
