"""Run benchmark suites: ``python -m benchmarks [suite ...] --data FOLDER``."""

import argparse
import sys
from pathlib import Path

from benchmarks.options import Options
from benchmarks.suites import SUITES, run_apart, run_suite


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("suites", nargs="*", metavar="suite", help=f"{', '.join(SUITES)} (default: all)")
    add("--data", type=Path, metavar="FOLDER", help="the folder of LIBSVM files, and of nist/")
    add("--only", nargs="+", default=[], metavar="NAME", help="problems; cutest: also small, large")
    add("--solvers", nargs="+", default=[], metavar="NAME", help="solvers, as the tables name them")
    add("--out", type=Path, default=Path("benchmarks/results"), help="default: %(default)s")
    add("--fresh", action="store_true", help="cutest: run again what --out already holds")
    given = parser.parse_args()
    if unknown := [suite for suite in given.suites if suite not in SUITES]:
        parser.error(f"no suite named {', '.join(unknown)}; choose from {', '.join(SUITES)}")
    if given.data is not None and not given.data.is_dir():
        parser.error(f"--data {given.data} is not a folder")

    options = Options(given.out, given.data, tuple(given.only), tuple(given.solvers), given.fresh)
    options.out.mkdir(parents=True, exist_ok=True)
    suites = given.suites or list(SUITES)
    if len(suites) == 1:
        run_suite(suites[0], options)
    elif failed := [suite for suite in suites if not run_apart(suite, options)]:
        sys.exit(f"failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
