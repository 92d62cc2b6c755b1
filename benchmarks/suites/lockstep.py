"""``vmap`` beside its lanes in turn, under every term, and with a few slow lanes."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

import jaxspec
from benchmarks import problems, report, timing
from benchmarks.data import Folder
from benchmarks.options import Options
from benchmarks.suites.fits import in_lockstep, in_turn
from jaxspec import prox

_LANES, _SIZE = 500, 6
NOTES = (
    f"{_LANES} logistic fits of 60 rows and {_SIZE} correlated features, in float64 with "
    "`tol=None`. In slow-lanes, each lane is a Rosenbrock valley, and one in a hundred is a "
    "million times as narrow as the rest. The loop is a jitted `lax.map`. A ratio above 1 means "
    "that `vmap` is faster."
)
HEADER = ["batch", "succeeded", "median steps", "most steps", "vmap (ms)", "loop (ms)", "ratio"]

Lanes = tuple[str, Callable[[Any], Any], Any]


def _logistic(name: str, term: Any, folder: Folder, dtype: DTypeLike) -> Lanes:
    rng = np.random.default_rng(0)
    features = rng.normal(size=(_LANES, 60, _SIZE)) + rng.normal(size=(_LANES, 60, 1))
    labels = np.sign(features @ np.linspace(-0.5, 1, _SIZE) + rng.logistic(size=(_LANES, 60)))
    fit = partial(jaxspec.minimize, problems.logistic_loss, np.zeros(_SIZE), prox=term())
    return name, fit, jax.device_put((features, labels))


def _slow_lanes(folder: Folder, dtype: DTypeLike) -> Lanes:
    def valley(x: jax.Array, stiffness: jax.Array) -> jax.Array:
        return stiffness * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2

    stiffness = jnp.where(np.arange(_LANES) % 100 == 50, 1e6, 1.0)
    fit = partial(jaxspec.minimize, valley, np.array([-1.2, 1]), prox=prox.box(-2, 2))
    return "slow-lanes", fit, (stiffness,)


_TERMS: dict[str, Callable[[], Any]] = {
    "none": lambda: None,
    "box": partial(prox.box, -0.3, 0.6),
    "nonnegative": prox.nonnegative,
    "l1": partial(prox.l1, 0.03),
    "elastic-net": partial(prox.elastic_net, 0.03, 0.1),
    "group-lasso": partial(prox.group_lasso, 0.05, groups=np.arange(_SIZE) // 2),
    "l2-ball": partial(prox.l2_ball, 1.0),
    "simplex": prox.simplex,
    "custom": partial(prox.custom, lambda x, step: x - jnp.mean(x)),
}
BATCHES: dict[str, Callable[[Folder, DTypeLike], Lanes]] = {
    **{name: partial(_logistic, name, term) for name, term in _TERMS.items()},
    "slow-lanes": _slow_lanes,
}


def _measure(lanes: Lanes) -> list[object]:
    name, solve, rows = lanes

    def fit(args: Any) -> Any:
        result = solve(args)
        return result.params, result.success, result.num_steps

    calls = {"vmap": in_lockstep(fit, rows), "loop": in_turn(fit, rows)}
    ours, loop = timing.best_times(calls, budget=2.0).values()
    _, success, steps = jax.device_get(ours.output)
    times = 1e3 * ours.seconds, 1e3 * loop.seconds, loop.seconds / ours.seconds
    return [name, success.sum(), int(np.median(steps)), steps.max(), *map(report.number, times)]


def run(options: Options) -> None:
    rows = map(_measure, options.build(BATCHES))
    report.publish(options, "lockstep", NOTES, report.table(HEADER, rows))
