"""How time and memory grow with n, and one real problem with over a million parameters."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.experimental.sparse import BCOO
from jax.typing import DTypeLike
from sklearn.preprocessing import normalize

import jaxspec
from benchmarks import data, judge, peers, report
from benchmarks.data import Folder
from benchmarks.options import Options
from benchmarks.problems import Builder, Case, make_case
from benchmarks.timing import best_times

STEPS = 20
NEWS_STEPS = 80
NOTES = (
    f"{STEPS} steps on a chain of n coupled variables, whose gradient costs O(n). The time of a "
    "step includes its share of the start-up. Memory is what XLA reserves for temporaries and "
    "outputs, and the last two columns count float64 numbers per parameter. news20 is softmax "
    "regression on sparse rows of unit length, plus |x|²/(2m), with 1.24 million parameters, "
    f"until |∇f| ≤ 1e-6·min(1, |∇f(x0)|) or {NEWS_STEPS} steps. {judge.RULES}"
)


def _chain_loss(x: jax.Array, stiffness: jax.Array, centre: jax.Array) -> jax.Array:
    return jnp.sum(stiffness * (x - centre) ** 2) + jnp.sum(jnp.sqrt(1 + jnp.diff(x) ** 2))


def _chain(exponent: int, folder: Folder, dtype: DTypeLike) -> Case:
    rng, size = np.random.default_rng(0), 10**exponent
    stiffness = np.concatenate([np.geomspace(1e4, 1e2, 10), np.geomspace(1, 1e-3, size - 10)])
    args = (stiffness, rng.normal(size=size))
    return make_case(f"1e{exponent}", _chain_loss, np.zeros(size), args, dtype, accuracy=0.0)


def _news_loss(weights: jax.Array, features: BCOO, labels: jax.Array) -> jax.Array:
    losses = optax.softmax_cross_entropy_with_integer_labels(features @ weights, labels)
    return losses.mean() + jnp.sum(weights**2) / (2 * len(labels))


def _news20(folder: Folder, dtype: DTypeLike) -> Case:
    counts, groups = data.libsvm(folder, "news20.bz2")
    args = (BCOO.from_scipy_sparse(normalize(counts)), groups.astype(int) - 1)
    x0 = np.zeros((counts.shape[1], 20))
    return make_case("news20", _news_loss, x0, args, dtype)


PROBLEMS: dict[str, Builder] = {
    **{f"1e{power}": partial(_chain, power) for power in (5, 6, 7)},
    "news20": _news20,
}


def _jaxspec_state(case: Case, **settings: Any) -> Any:
    return jax.eval_shape(
        lambda x0, args: jaxspec.minimize(case.fun, x0, args=args, **settings).state,
        case.x0,
        case.args,
    )


def _optax_state(case: Case) -> Any:
    return jax.eval_shape(optax.lbfgs().init, case.x0)


_CHUNKED: dict[str, Any] = {"rank": 8, "chunk_size": 2}
SOLVERS: dict[str, tuple[peers.Loop, Callable[[Case], Any]]] = {
    peers.OURS: (peers.jaxspec_minimize, _jaxspec_state),
    "jaxspec-rank8-chunk2": (
        partial(peers.jaxspec_minimize, **_CHUNKED),
        partial(_jaxspec_state, **_CHUNKED),
    ),
    peers.OPTAX: (peers.optax_lbfgs, _optax_state),
}


def _growth_lines(case: Case, options: Options) -> list[list[object]]:
    solvers, size = options.chosen(SOLVERS), case.x0.size
    programs = {
        name: peers.compile_loop(loop, case, max_steps=STEPS) for name, (loop, _) in solvers.items()
    }
    runs = {name: peers.bind(program, case) for name, program in programs.items()}
    lines = []
    for name, (seconds, outcome) in best_times(runs, budget=2.0).items():
        memory: Any = programs[name].memory_analysis()
        reserved = memory.temp_size_in_bytes + memory.output_size_in_bytes
        state = sum(leaf.size for leaf in jax.tree.leaves(solvers[name][1](case)))
        step = seconds / max(1, int(outcome.steps))
        figures = [1e3 * step, 1e9 * step / size, reserved / 1e6, reserved / 8 / size, state / size]
        counts = [int(outcome.steps), int(outcome.hvps)]
        lines.append([case.name, name, *counts, *map(report.number, figures)])
    return lines


def run(options: Options) -> None:
    lines, rows = [], {}
    for case in options.build(PROBLEMS):
        if case.name == "news20":
            rows[case.name] = judge.measure(case, options.chosen(peers.main_solvers(NEWS_STEPS)))
        else:
            lines += _growth_lines(case, options)
    header = ["n", "solver", "steps", "products", "step (ms)", "step / n (ns)"]
    growth = report.table([*header, "memory (MB)", "memory / n", "state / n"], lines)
    times = report.time_table(rows, peers.MAIN_PEERS)
    report.publish(options, "growth", NOTES, growth, times, report.detail_table(rows))
