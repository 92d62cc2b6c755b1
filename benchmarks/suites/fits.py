"""Batches of small fits with bounds, called as a user would: ``vmap`` over the defaults."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
import scipy.optimize

import jaxspec
from benchmarks import fits, report, timing
from benchmarks.fits import Batch
from benchmarks.options import Options

_CHECKED = 50  # lanes, which SciPy solves too
NOTES = (
    f"{fits.LANES:,} fits in each batch, in float64 with `tol=None`. The loop is a jitted "
    "`lax.map`. Held is the share of lanes that end on a bound. Worse counts those of the first "
    f"{_CHECKED} lanes where L-BFGS-B, from the same start and run until it stops gaining, ends "
    "lower by over 1e-6 of the value. Here a ratio above 1 means that the bounded `vmap` is slower."
)
HEADER = [
    *("batch", "held", "succeeded", "worse", "vmap (ms)", "unbounded (ms)", "loop (ms)"),
    *("vmap / unbounded", "vmap / loop"),
]


def in_lockstep(fit: Callable[[Any], Any], rows: Any) -> Callable[[], Any]:
    """Return a compiled call of ``vmap`` over the rows."""
    program = jax.jit(jax.vmap(fit)).lower(rows).compile()
    return lambda: jax.block_until_ready(program(rows))


def in_turn(fit: Callable[[Any], Any], rows: Any) -> Callable[[], Any]:
    """Return a compiled loop over the rows."""
    program = jax.jit(partial(jax.lax.map, fit)).lower(rows).compile()
    return lambda: jax.block_until_ready(program(rows))


def count_worse(batch: Batch, values: np.ndarray) -> int:
    """Return in how many of the first lanes L-BFGS-B finds a lower value."""
    value_and_grad = jax.jit(jax.value_and_grad(batch.fun))
    least = np.array(
        [
            scipy.optimize.minimize(
                lambda x, row=row: jax.device_get(value_and_grad(x, row)),
                batch.x0,
                jac=True,
                bounds=scipy.optimize.Bounds(*batch.box),
                tol=0,
            ).fun
            for row in batch.rows[:_CHECKED]
        ]
    )
    return int(np.sum(~(values[:_CHECKED] <= least + 1e-6 * abs(least))))


def _measure(batch: Batch) -> list[object]:
    def fit(prox: Any, row: jax.Array) -> Any:
        result = jaxspec.minimize(batch.fun, batch.x0, (row,), prox=prox)
        return result.params, result.value, result.success

    bounded = partial(fit, batch.box.for_jaxspec())
    runs = timing.best_times(
        {
            "vmap": in_lockstep(bounded, batch.rows),
            "unbounded": in_lockstep(partial(fit, None), batch.rows),
            "loop": in_turn(bounded, batch.rows),
        },
        budget=3.0,
    )
    params, values, success = jax.device_get(runs["vmap"].output)
    held = np.any((params == batch.box.lower) | (params == batch.box.upper), axis=1)
    ours, *others = seconds = [run.seconds for run in runs.values()]
    return [
        *(batch.name, f"{held.mean():.0%}", success.sum(), count_worse(batch, values)),
        *(report.number(1e3 * each) for each in seconds),
        *(report.number(ours / each) for each in others),
    ]


def run(options: Options) -> None:
    rows = map(_measure, options.build(fits.BATCHES))
    report.publish(options, "fits", NOTES, report.table(HEADER, rows))
