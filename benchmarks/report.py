"""Turn the records of a table's problems into Markdown."""

import os
import platform
import statistics
from collections.abc import Callable, Iterable, Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import jax

from benchmarks.measure import FEASIBLE, OURS, SAME_VALUE, Ratio, Record, Row, time_ratio

ABSENT = "–"
Rows = Mapping[str, Row]
Layout = Callable[[Rows], str]


def markdown(header: Sequence[str], lines: Iterable[Sequence[object]]) -> str:
    rule = ["---"] + ["---:"] * (len(header) - 1)
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in [header, rule, *lines])


def number(value: float) -> str:
    """Three significant digits, with no exponent for large numbers."""
    return f"{value:.0f}" if value >= 100 else f"{value:.3g}"


def short(name: str) -> str:
    """Return a problem's or a solver's name without its group."""
    return name.rpartition("/")[2]


class Column(NamedTuple):
    header: str
    cell: Callable[[Row], str]
    mean: Callable[[Iterable[Row]], str] | None = None


def field(header: str, solver: str, template: str) -> Column:
    """Return a column that fills the template from one solver's record."""
    return Column(
        header, lambda row: template.format_map(row[solver]) if row.get(solver) else ABSENT
    )


def times(solvers: Iterable[str], unit: str = "ms", note: str = "") -> list[Column]:
    """Return a column of times for each solver. The note is a template, as in ``field``."""

    def cell(run: Record | None) -> str:
        if not run:
            return ABSENT
        time = number(run["seconds"] * {"s": 1, "ms": 1e3}[unit])
        dagger = "" if run["counts"] or run.get("gave_up") else " †"
        return ("" if run["reached"] else ">") + time + note.format_map(run) + dagger

    return [
        Column(f"{short(name)} ({unit})", lambda row, name=name: cell(row.get(name)))
        for name in solvers
    ]


def _shown(ratio: Ratio | None) -> str:
    return ABSENT if ratio is None else ">" * ratio.lower_bound + number(ratio.value)


def ratio(above: str | Sequence[str], below: str) -> Column:
    """Return the column of one solver's time, or the best of several, over another's."""
    label = short(above) if isinstance(above, str) else "best peer"
    names = [above] if isinstance(above, str) else above

    def mean(rows: Iterable[Row]) -> str:
        ratios = [time_ratio(row, names, below) for row in rows]
        if not (known := [each for each in ratios if each is not None]):
            return ABSENT
        value = statistics.geometric_mean(each.value for each in known)
        coverage = "" if len(known) == len(ratios) else f" ({len(known)} of {len(ratios)})"
        return _shown(Ratio(value, any(each.lower_bound for each in known))) + coverage

    header = f"{label} / {short(below)}"
    return Column(header, lambda row: _shown(time_ratio(row, names, below)), mean)


def by_problem(*columns: Column, means: bool = True) -> Layout:
    """Return the layout with a line for each problem, and the geometric means of its ratios."""

    def layout(rows: Rows) -> str:
        lines = [[short(name), *(each.cell(row) for each in columns)] for name, row in rows.items()]
        if means:
            cells = [each.mean(rows.values()) if each.mean else "" for each in columns]
            lines.append(["**geometric mean**", *cells])
        return markdown(["problem", *(each.header for each in columns)], lines)

    return layout


def _records(rows: Rows, solver: str) -> dict[str, Record]:
    return {name: row[solver] for name, row in rows.items() if row.get(solver)}


def certified(solvers: Iterable[str], rows: Rows) -> str:
    """Sum NIST's runs for each precision and solver."""
    lines = []
    for dtype in ("float64", "float32"):
        for solver in solvers:
            runs = [run for record in _records(rows, solver).values() for run in record[dtype]]
            if not runs:
                continue
            right = f"{sum(run['right'] for run in runs)} of {len(runs)}"
            false = sum(run["false"] for run in runs)
            modest = sum(run["right"] and not run["claimed"] for run in runs)
            digits = [
                f"{statistics.mean(run[key] for run in runs):.1f}" if key in runs[0] else ABSENT
                for key in ("digits", "error digits")
            ]
            lines.append([dtype, solver, right, false, modest, *digits])
    header = ["precision", "solver", "right", "false successes", "right, but called a failure"]
    return markdown([*header, "mean digits", "of the standard errors"], lines)


def solved(solvers: Iterable[str], rows: Rows, list_misses: bool = False) -> str:
    """Count the problems that each solver solved, for each group of them."""
    groups: dict[str, dict[str, Row]] = {}
    for name, row in rows.items():
        # One slow timing leaves a problem out for all, so that solvers run apart can be compared.
        if not any(record.get("slow") for record in row.values()):
            groups.setdefault(name.rpartition("/")[0] or "all", {})[short(name)] = row
    lines = []
    for group, members in groups.items():
        for solver in solvers:
            if not (records := _records(members, solver)):
                continue
            missed = [name for name, record in records.items() if not record["solved"]]
            false = sum(records[name]["claimed"] for name in missed)
            names = ", ".join(name + " (error)" * ("error" in records[name]) for name in missed)
            line = [group, solver, f"{len(records) - len(missed)} of {len(records)}", false]
            lines.append(line + [names if solver == OURS else ""] * list_misses)
    header = ["problems", "solver", "solved", "false successes"]
    return markdown(header + ["jaxspec's misses"] * list_misses, lines)


def _solves(run: Record, row: Row) -> bool:
    """Say whether a run is feasible at the least value. A violation must not buy a lower one."""
    runs = [each for each in row.values() if each]
    exact = [each["value"] for each in runs if each["violation"] <= FEASIBLE / 100]
    least = min(exact, default=run["value"])
    close = run["value"] <= least + SAME_VALUE * max(1, abs(least))
    return bool(run["violation"] <= FEASIBLE and close)


def feasible(solvers: Iterable[str], rows: Rows) -> str:
    """Count the constrained problems that each solver solved, and what else it called solved."""
    unbounded = {
        name
        for name, row in rows.items()
        if any(
            run and run["violation"] <= FEASIBLE and run["value"] < -1e12 for run in row.values()
        )
    }
    lines = []
    for solver in solvers:
        runs = _records(rows, solver)
        good = {name for name in runs.keys() - unbounded if _solves(runs[name], rows[name])}
        claims = {name: run for name, run in runs.items() if run["claimed"] and name not in good}
        false = sorted(name for name, run in claims.items() if not run["true"])
        count = f"{len(good)} of {len(runs.keys() - unbounded)}"
        lines.append([solver, count, len(claims) - len(false), len(false)])
        lines[-1].append(", ".join(false) if solver == OURS else "")
    header = ["solver", "solved", "at another stationary point", "false successes", "which"]
    return f"{markdown(header, lines)}\n\n{len(unbounded)} more are unbounded as they are written."


def environment() -> str:
    """Return the hardware, the versions and any options of XLA's."""
    processor, cpuinfo = platform.machine(), Path("/proc/cpuinfo")
    if cpuinfo.exists():
        models = [line for line in cpuinfo.read_text().splitlines() if "model name" in line]
        processor = models[0].partition(":")[2].strip() if models else processor
    packages = ", ".join(f"{name} {version(name)}" for name in ["jax", "optax", "scipy"])
    return (
        f"{processor}, {os.cpu_count()} cores, JAX on {jax.devices()[0].device_kind}. "
        f"Python {platform.python_version()}, {packages}. "
        f"XLA_FLAGS: {os.environ.get('XLA_FLAGS') or 'none'}."
    )
