"""Measure the tables of docs/benchmarks.md, and save each as <out>/<table>.md.

Every result is added to <out>/<table>.jsonl as it comes, and a later run skips what is there. So a
table can be resumed, or run in pieces, and its Markdown covers all the pieces.
"""

import argparse
import json
import subprocess
import sys
import time
import traceback
from collections.abc import Iterable, Sequence
from pathlib import Path

import jax
import numpy as np

from benchmarks import measure, report
from benchmarks.data import MissingDataError
from benchmarks.measure import Row
from benchmarks.tables import TABLES, Table


def _log(message: str) -> None:
    """Report progress on stderr, which leaves stdout to the tables."""
    print(message, file=sys.stderr, flush=True)


def _chosen(names: Iterable[str], wanted: Sequence[str]) -> list[str]:
    return [name for name in names if not wanted or {name, *name.split("/")} & set(wanted)]


def _read(path: Path) -> dict[str, Row]:
    """Return the latest record of each solver on each problem."""
    rows: dict[str, Row] = {}
    for line in path.read_text().splitlines() if path.exists() else []:
        problem, row = json.loads(line)
        rows.setdefault(problem, {}).update(row)
    return rows


def run_table(name: str, table: Table, options: argparse.Namespace) -> bool:
    """Measure what is missing and save the table. Return whether all went without an error."""
    builders = table.problems() if callable(table.problems) else table.problems
    problems, solvers = _chosen(builders, options.only), _chosen(table.solvers, options.solvers)
    if not (problems and solvers):
        known = table.solvers if problems else builders
        _log(f"{name}: {'--solvers' if problems else '--only'} names none of {', '.join(known)}")
        return False
    records, is_clean = options.out / f"{name}.jsonl", True
    part, parts = options.part
    for problem in problems[part - 1 :: parts]:
        saved = {} if options.fresh else _read(records).get(problem, {})
        if not (missing := [solver for solver in solvers if solver not in saved]):
            _log(f"{name}, {problem}: kept from an earlier run")
            continue
        pending = {each: table.solvers[each] for each in (solvers if table.is_timed else missing)}
        start = time.perf_counter()
        try:
            with np.errstate(all="ignore"):
                row = table.measure(builders[problem](options.data), pending)
        except MissingDataError as error:
            _log(f"{name}, {problem}: skipped, {error}")
            continue
        except Exception:
            _log(f"{name}, {problem}: failed\n{traceback.format_exc()}")
            is_clean = False
            continue
        # An empty record says that the solver does not take this problem.
        with records.open("a") as file:
            file.write(json.dumps([problem, {solver: {} for solver in pending} | row]) + "\n")
        _log(f"{name}, {problem}: took {time.perf_counter() - start:.0f} s")
        jax.clear_caches()  # A process can map only so many compiled programs.

    if rows := _read(records):
        text = table.layout({problem: rows[problem] for problem in builders if problem in rows})
        text = f"# {name}\n\n{text}\n\n{report.environment()}\n"
        (options.out / f"{name}.md").write_text(text, encoding="utf-8")
        print(text, flush=True)
    return is_clean


def parse(arguments: Sequence[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("tables", nargs="*", metavar="table", help=f"{', '.join(TABLES)} (default: all)")
    add("--data", type=Path, metavar="FOLDER", help="the folder of LIBSVM files, and of nist/")
    add("--only", nargs="+", default=[], metavar="NAME", help="problems, or groups of them")
    add("--solvers", nargs="+", default=[], metavar="NAME", help="jaxspec means all its variants")
    add("--part", nargs=2, type=int, default=[1, 1], metavar=("I", "N"), help="the Ith of N shares")
    add("--out", type=Path, default=Path("benchmarks/results"), help="default: %(default)s")
    add("--fresh", action="store_true", help="measure again what --out already holds")
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.tables if name not in TABLES]:
        parser.error(f"no table named {', '.join(unknown)}; choose from {', '.join(TABLES)}")
    if options.data is not None and not options.data.is_dir():
        parser.error(f"--data {options.data} is not a folder")
    if not 1 <= options.part[0] <= options.part[1]:
        parser.error("--part I N needs 1 ≤ I ≤ N")
    return options


def _run_apart(name: str, options: argparse.Namespace) -> bool:
    """Run a table in a new process, so that its memory, or a crash, reaches no other."""
    command = [sys.executable, "-m", "benchmarks", name, "--out", options.out]
    command += ["--part", *map(str, options.part)]
    command += ["--data", options.data] if options.data else []
    command += ["--only", *options.only] if options.only else []
    command += ["--solvers", *options.solvers] if options.solvers else []
    command += ["--fresh"] if options.fresh else []
    return subprocess.run(command, check=False).returncode == 0


def main() -> None:
    options = parse(sys.argv[1:])
    options.out.mkdir(parents=True, exist_ok=True)
    names = options.tables or list(TABLES)
    if len(names) == 1:
        measure.configure_jax()
        sys.exit(not run_table(names[0], TABLES[names[0]], options))
    if failed := [name for name in names if not _run_apart(name, options)]:
        sys.exit(f"failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
