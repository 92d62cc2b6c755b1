"""Wall-clock time on the main list of smooth problems, in float64, against every peer."""

import jaxspec
from benchmarks import judge, peers, plots, report
from benchmarks.estimators import SKLEARN, scikit_learn
from benchmarks.options import Options
from benchmarks.problems import PROBLEMS

NOTES = (
    "Float64, until |∇f| ≤ 1e-6·min(1, |∇f(x0)|), with 1e-3 for the network and 1e-4 for the "
    f"quadratic, or {peers.MAX_STEPS} steps. optax and optimistix run L-BFGS, scipy is L-BFGS-B, "
    "drop-in is jaxspec.optimizers.lbfgs in the loop written for optax, "
    f"and sklearn is newton-cholesky (newton-cg on softmax). {judge.RULES}"
)


def _agreement(rows: dict[str, judge.Row]) -> str:
    return report.table(
        ["problem", "jaxspec's value minus scikit-learn's"],
        (
            [name, f"{row[peers.OURS].value - row[SKLEARN].value:.1e}"]
            for name, row in rows.items()
            if {peers.OURS, SKLEARN} <= row.keys()
        ),
    )


def run(options: Options) -> None:
    solvers = {
        **peers.main_solvers(),
        "optimistix": peers.jitted(peers.optimistix_bfgs),
        "drop-in": peers.jitted(peers.optax_lbfgs, make=jaxspec.optimizers.lbfgs),
        "trust-ncg": peers.scipy_trust,
    }
    rows = {
        case.name: judge.measure(case, options.chosen(solvers | scikit_learn(case)))
        for case in options.build(PROBLEMS)
    }
    times = report.time_table(rows, peers.MAIN_PEERS)
    report.publish(options, "smooth", NOTES, times, _agreement(rows), report.detail_table(rows))
    if times:
        plots.save_times(rows, options.out / "smooth.png")
