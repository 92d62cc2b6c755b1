"""Markdown tables, and saving them with the versions and hardware that they came from."""

import os
import platform
from collections.abc import Iterable, Mapping, Sequence
from importlib.metadata import version
from pathlib import Path

import jax

from benchmarks.judge import Measurement, Ratio, Row, geometric_mean, speedup
from benchmarks.options import Options, log

ABSENT = "–"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Return a Markdown table, or nothing if there are no rows."""
    lines = [header, ["---"] + ["---:"] * (len(header) - 1), *rows]
    if len(lines) == 2:
        return ""
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def number(value: float) -> str:
    """Three significant digits, with no exponent for large numbers."""
    return f"{value:.0f}" if value >= 100 else f"{value:.3g}"


def _time(run: Measurement | None) -> str:
    if run is None:
        return ABSENT
    return ("" if run.reached else ">") + number(1e3 * run.seconds) + ("" if run.counts else " †")


def _ratio(ratio: Ratio | None) -> str:
    return ABSENT if ratio is None else (">" if ratio.lower_bound else "") + number(ratio.value)


def _mean(ratios: list[Ratio | None]) -> str:
    known = [ratio for ratio in ratios if ratio is not None]
    if not known:
        return ABSENT
    coverage = "" if len(known) == len(ratios) else f" ({len(known)} of {len(ratios)})"
    return _ratio(geometric_mean(known)) + coverage


def solver_names(rows: Mapping[str, Row]) -> list[str]:
    return list(dict.fromkeys(solver for row in rows.values() for solver in row))


def time_table(rows: Mapping[str, Row], *rivals: Sequence[str]) -> str:
    """Tabulate times, with a column of ratios against the fastest of each group of rivals."""
    solvers = solver_names(rows)
    if not solvers:
        return ""
    header = ["problem", *(f"{solver} (ms)" for solver in solvers)]
    header += [f"ratio to {' or '.join(group)}" for group in rivals]
    lines = [
        [name, *(_time(row.get(solver)) for solver in solvers)]
        + [_ratio(speedup(row, group)) for group in rivals]
        for name, row in rows.items()
    ]
    means = [_mean([speedup(row, group) for row in rows.values()]) for group in rivals]
    return table(header, [*lines, ["**geometric mean**", *[""] * len(solvers), *means]])


def detail_table(rows: Mapping[str, Row]) -> str:
    """Tabulate each run's work and answer. Setup is compilation, or scikit-learn's trial fits."""
    header = ["problem", "solver", "steps", "gradients", "products", "value", "norm", "setup (s)"]
    lines = []
    for name, row in rows.items():
        for solver, run in row.items():
            work = [count or ABSENT for count in (run.steps, run.grads, run.hvps)]
            answer = [f"{run.value:.9g}", f"{run.grad_norm:.1e}"]
            lines.append([name, solver, *work, *answer, f"{run.compile_seconds:.2f}"])
    return table(header, lines)


def _environment() -> str:
    processor, cpuinfo = platform.machine(), Path("/proc/cpuinfo")
    if cpuinfo.exists():
        models = [line for line in cpuinfo.read_text().splitlines() if "model name" in line]
        processor = models[0].partition(":")[2].strip() if models else processor
    packages = ", ".join(f"{name} {version(name)}" for name in ["jax", "optax", "scipy"])
    return (
        f"{processor}, {os.cpu_count()} cores, JAX on {jax.devices()[0].device_kind}. "
        f"Python {platform.python_version()}, {packages}."
    )


def publish(options: Options, suite: str, notes: str, *tables: str) -> None:
    """Print a suite's report and save it as ``<suite>.md``, unless nothing was measured."""
    if not any(tables):
        log(f"{suite}: nothing to report")
        return
    text = "\n\n".join(filter(None, [f"# {suite}", notes, *tables, _environment()])) + "\n"
    print(text, flush=True)
    (options.out / f"{suite}.md").write_text(text, encoding="utf-8")
