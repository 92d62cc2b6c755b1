"""Robustness on the unconstrained and the bounded CUTEst problems that sif2jax implements.

Each result is appended to ``<out>/cutest/<solver>.jsonl`` as it comes. A later run skips what is
there unless given ``--fresh``, and the report covers every solver that has results.
"""

import json
import sys
import time
from collections.abc import Mapping
from functools import partial
from importlib import import_module
from importlib.util import find_spec, module_from_spec
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import judge, peers, plots, report
from benchmarks.options import Options, log
from benchmarks.problems import Case, make_case
from benchmarks.terms import Box

GROUPS = ("small", "large", "bounded")
SMALL, LARGE = 100, 5000
SMALL_BOUNDED_QUADRATICS = ("BQP1VAR", "BQPGABIM", "BQPGASIM")
SLOW_GRADIENT = 5e-3

NOTES = (
    f"Small and bounded problems have n ≤ {SMALL}, and large ones n ≤ {LARGE}. With bounds, ∇f is "
    "the projected gradient, and x0 is clipped. Each solver is asked for "
    f"|∇f| ≤ 1e-6·min(1, |∇f(x0)|) within {peers.MAX_STEPS} steps. A problem is solved if the "
    f"harness's own gradient is within {judge.RECHECK_SLACK:g} times that, and a success is false "
    "if it is claimed but not solved. A problem is left out, for every solver, if one gradient "
    f"takes over {1e3 * SLOW_GRADIENT:g} ms of CPU time. Cost is gradients plus Hessian-vector "
    "products, each as one, in the geometric mean over the problems that every solver solved."
)

Record = dict[str, Any]
Records = dict[str, Record]


def read_records(path: Path) -> Records:
    """Return the latest record of each problem."""
    lines = path.read_text().splitlines() if path.exists() else []
    return {record["name"]: record for record in map(json.loads, lines)}


def append_record(path: Path, record: Record) -> None:
    with path.open("a") as file:
        file.write(json.dumps(record) + "\n")


def import_problems(module: str) -> Any:
    """Return a module of sif2jax's problems without running its packages' ``__init__``.

    Those import the constrained problems too, and one of them takes over two minutes to load.
    """
    for package in ["sif2jax", "sif2jax.cutest", "sif2jax.cutest._quadratic_problems"]:
        spec = sys.modules[package].__spec__ if package in sys.modules else find_spec(package)
        if spec is None:
            raise ModuleNotFoundError(f"the cutest suite needs {package}")
        sys.modules.setdefault(package, module_from_spec(spec))
    return import_module(f"sif2jax.cutest.{module}")


def _problems(only: tuple[str, ...]) -> list[tuple[int, str, str, Any]]:
    """Return the size, name, group and definition of each chosen problem, the smallest first."""
    free = import_problems("_unconstrained_minimisation").unconstrained_minimisation_problems
    bounded = import_problems("_bounded_minimisation").bounded_minimisation_problems
    for name in SMALL_BOUNDED_QUADRATICS:
        bounded += (getattr(import_problems(f"_quadratic_problems.{name.lower()}"), name)(),)
    unique = {problem.name: problem for problem in free + bounded}
    if unknown := set(only) - {*unique, *GROUPS}:
        log(f"--only: no CUTEst problem is named {', '.join(sorted(unknown))}")
    wanted, chosen = set(only or GROUPS), []
    for name, problem in unique.items():
        has_bounds = any(problem is each for each in bounded)
        if not wanted & {name, *(["bounded"] if has_bounds else ["small", "large"])}:
            continue
        size = problem.num_variables()
        group = "bounded" if has_bounds else "small" if size <= SMALL else "large"
        if size <= (SMALL if has_bounds else LARGE) and wanted & {name, group}:
            chosen.append((size, name, group, problem))
    return sorted(chosen)


def _case(problem: Any, group: str) -> tuple[Case, Box | None]:
    args, start = problem.args, np.asarray(problem.y0, float)
    box = Box(*np.asarray(problem.bounds, float)) if group == "bounded" else None
    start = start if box is None else start.clip(*box)
    case = make_case(problem.name, lambda x: problem.objective(x, args), start, (), jnp.float64)
    return case, box


def _solvers(box: Box | None) -> dict[str, peers.Solver]:
    if box is None:
        return peers.main_solvers()
    return {
        peers.OURS: peers.jitted(peers.jaxspec_minimize, term=box),
        peers.SCIPY: partial(peers.scipy_lbfgsb, term=box),
    }


def _gradient_seconds(case: Case) -> float:
    """Time one gradient by the CPU's clock, which other jobs on the machine disturb least."""
    gradient = jax.jit(jax.value_and_grad(case.fun))
    times = []
    for _ in range(6):
        start = time.process_time()
        jax.block_until_ready(gradient(case.x0))
        times.append(time.process_time() - start)
    return min(times[1:])


def attempt(case: Case, solver: peers.Solver, check: judge.Check) -> Record:
    """Run one solver on one problem. An exception is a failure, and is recorded as one."""
    try:
        with np.errstate(all="ignore"):
            outcome = solver(case)()
            value, grad_norm = check(outcome.params)
    except Exception as error:
        return {"name": case.name, "solved": False, "claimed": False, "error": repr(error)[:300]}
    return {
        "name": case.name,
        "solved": bool(np.isfinite(value) and grad_norm <= judge.RECHECK_SLACK * case.tol),
        "claimed": bool(outcome.claimed),
        "value": value,
        "grad_norm": grad_norm,
        "tol": case.tol,
        "steps": int(outcome.steps),
        "grads": int(outcome.grads),
        "hvps": int(outcome.hvps),
    }


def _run_missing(options: Options, folder: Path) -> None:
    chosen = options.chosen(peers.main_solvers())
    done = {solver: read_records(folder / f"{solver}.jsonl") for solver in chosen}
    for size, name, group, problem in _problems(options.only):
        case, box = _case(problem, group)
        solvers = {solver: run for solver, run in _solvers(box).items() if solver in chosen}
        pending = [solver for solver in solvers if options.fresh or name not in done[solver]]
        # The first timing is kept, so that solvers run at different times skip the same problems.
        known = read_records(folder / "problems.jsonl").get(name)
        if not pending or (known and known["slow"]):
            continue
        jax.clear_caches()
        if known is None:
            seconds = _gradient_seconds(case)
            known = {"name": name, "group": group, "seconds": seconds}
            known["slow"] = seconds > SLOW_GRADIENT
            append_record(folder / "problems.jsonl", known)
        if known["slow"]:
            log(f"{name}: left out, a gradient takes {1e3 * known['seconds']:.0f} ms")
            continue
        check = judge.checker(case, box)
        for solver in pending:
            record = attempt(case, solvers[solver], check)
            append_record(folder / f"{solver}.jsonl", record)
            verdict = "solved" if record["solved"] else record.get("error", "not solved")
            log(f"{name} (n = {size}), {solver}: {verdict}")


def cost_ratios(results: Mapping[str, Records], names: list[str]) -> dict[str, np.ndarray]:
    """Return each solver's cost over the cheapest solver's, infinite where it did not solve."""

    def cost(record: Record) -> float:
        return max(1, record["grads"] + record["hvps"]) if record["solved"] else np.inf

    costs = np.array([[cost(records[name]) for name in names] for records in results.values()])
    cheapest = costs.min(axis=0)
    return dict(zip(results, costs / np.where(np.isfinite(cheapest), cheapest, 1), strict=True))


def _summary(results: Mapping[str, Records], ratios: Mapping[str, np.ndarray]) -> str:
    by_all = np.all(np.isfinite(list(ratios.values())), axis=0)
    lines = []
    for solver, records in results.items():
        failed = {name: record for name, record in records.items() if not record["solved"]}
        shared = ratios[solver][by_all]
        lines.append(
            [
                solver,
                f"{len(records) - len(failed)} of {len(records)}",
                sum(record["claimed"] for record in failed.values()),
                report.number(np.exp(np.log(shared).mean())) if shared.size else report.ABSENT,
                ", ".join(name + " (error)" * ("error" in failed[name]) for name in sorted(failed)),
            ]
        )
    return report.table(["solver", "solved", "false successes", "cost / least", "unsolved"], lines)


def _publish(options: Options, folder: Path) -> None:
    problems = read_records(folder / "problems.jsonl")
    saved = {solver: read_records(folder / f"{solver}.jsonl") for solver in peers.main_solvers()}
    sections, panels = [], {}
    for group in GROUPS:
        members = [name for name, known in problems.items() if known["group"] == group]
        results = {
            solver: {name: records[name] for name in members if name in records}
            for solver, records in saved.items()
            if not records.keys().isdisjoint(members)
        }
        if not results:
            continue
        common = [name for name in members if all(name in done for done in results.values())]
        ratios = cost_ratios(results, common)
        sections += [f"## {group}", _summary(results, ratios)]
        if slow := sorted(name for name in members if problems[name]["slow"]):
            sections.append(f"Left out as slow: {', '.join(slow)}.")
        if common:
            panels[f"CUTEst, {len(common)} {group} problems"] = ratios
    report.publish(options, "cutest", NOTES, *sections)
    if panels:
        plots.save_profiles(panels, options.out / "cutest.png")


def run(options: Options) -> None:
    folder = options.out / "cutest"
    folder.mkdir(exist_ok=True)
    _run_missing(options, folder)
    _publish(options, folder)
