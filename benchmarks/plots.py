"""The figures of the smooth and CUTEst suites."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from benchmarks.judge import Row
from benchmarks.report import solver_names


def save_times(rows: Mapping[str, Row], path: Path) -> None:
    """Draw each solver's time on each problem, hollow where the run fell short."""
    figure = Figure(figsize=(8, 2 + 0.4 * len(rows)), layout="constrained")
    axes = figure.subplots()
    for index, solver in enumerate(solver_names(rows)):
        style: dict[str, Any] = {
            "color": f"C{index}",
            "marker": "osD^vP"[index % 6],
            "linestyle": "",
        }
        axes.plot([], [], label=solver, **style)
        for height, row in enumerate(rows.values()):
            if run := row.get(solver):
                fill = "full" if run.reached and run.counts else "none"
                axes.plot(run.seconds, height, fillstyle=fill, **style)
    axes.set(xscale="log", xlabel="seconds (hollow: missed the tolerance or the best value)")
    axes.set_yticks(range(len(rows)), list(rows))
    axes.invert_yaxis()
    axes.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=6, frameon=False)
    figure.savefig(path, dpi=150)


def save_profiles(panels: Mapping[str, Mapping[str, np.ndarray]], path: Path) -> None:
    """Draw performance profiles from each solver's cost over the cheapest solver's."""
    figure = Figure(figsize=(5.5 * len(panels), 4), layout="constrained")
    factors = np.geomspace(1, 1000, 600)
    for index, (title, ratios) in enumerate(panels.items()):
        axes = figure.add_subplot(1, len(panels), index + 1)
        for solver, ratio in ratios.items():
            axes.step(factors, np.mean(ratio <= factors[:, None], 1), where="post", label=solver)
        axes.set(title=title, xscale="log", ylim=(0, 1.02), ylabel="share of problems solved")
        axes.set_xlabel("gradients + Hessian products, over the cheapest solver's")
        axes.grid(alpha=0.3)
        axes.legend(loc="lower right")
    figure.savefig(path, dpi=150)
