"""A physics-informed network, by the time to reach the loss of self-scaled Broyden."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

import jaxspec
from benchmarks import problems, report
from benchmarks.broyden import self_scaled_broyden
from benchmarks.data import Folder
from benchmarks.options import Options
from benchmarks.problems import Case, Params
from benchmarks.timing import time_once

STEPS, OUR_STEPS = 2000, 3500
NOTES = (
    "−Δu = 5π² sin(2πx) sin(πy) on the unit square at 600 random points, with a 2-20-20-1 tanh "
    f"network (n = 501), in float64. Self-scaled Broyden takes {STEPS} steps. jaxspec's time is "
    f"that of a run to the first step with as low a loss, or `>` that of {OUR_STEPS} steps. Each "
    "is one warm call. A ratio above 1 means that jaxspec is faster."
)


def _loss(layers: Params, points: jax.Array, source: jax.Array) -> jax.Array:
    def u(point: jax.Array) -> jax.Array:
        return 16 * jnp.prod(point * (1 - point)) * problems.perceptron(layers, 2 * point - 1)[0]

    laplacian = jax.vmap(lambda point: jnp.trace(jax.hessian(u)(point)))(points)
    return jnp.mean((laplacian + source) ** 2)


def _poisson(seed: int, folder: Folder, dtype: DTypeLike) -> Case:
    rng = np.random.default_rng(seed)
    layers = [
        {"weights": rng.normal(0, (2 / sum(shape)) ** 0.5, shape), "bias": np.zeros(shape[1])}
        for shape in [(2, 20), (20, 20), (20, 1)]
    ]
    points = rng.uniform(size=(600, 2))
    source = 5 * np.pi**2 * np.sin(2 * np.pi * points[:, 0]) * np.sin(np.pi * points[:, 1])
    return problems.make_case(f"seed-{seed}", _loss, layers, (points, source), dtype, accuracy=0.0)


def _line(case: Case) -> list[object]:
    theirs, outcome = time_once(self_scaled_broyden(case, STEPS))
    goal = float(case.fun(outcome.params, *case.args))

    def solve(**settings: object) -> jaxspec.Result:
        return jax.block_until_ready(
            jaxspec.minimize(case.fun, case.x0, case.args, tol=0.0, **settings)
        )

    reached = np.flatnonzero(solve(max_steps=OUR_STEPS, history=True).history.value <= goal)
    solve(max_steps=0)  # The limit is traced, so this compiles the run below.
    ours, end = time_once(lambda: solve(max_steps=int(reached[0]) if len(reached) else OUR_STEPS))
    times = report.number(theirs), ("" if len(reached) else ">") + report.number(ours)
    ratio = report.number(theirs / ours) if len(reached) else report.ABSENT
    return [case.name, f"{goal:.1e}", outcome.grads, int(end.num_grads), *times, ratio]


def run(options: Options) -> None:
    cases = options.build({f"seed-{seed}": partial(_poisson, seed) for seed in range(3)})
    header = ["start", "loss", "Broyden's gradients", "jaxspec's", "Broyden (s)", "jaxspec (s)"]
    report.publish(options, "pinn", NOTES, report.table([*header, "ratio"], map(_line, cases)))
