"""Minibatch training: ``optimizers.sgd`` against SGD with momentum and Adam, by steps and time."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import DTypeLike

import jaxspec
from benchmarks import problems, report, timing
from benchmarks.data import Folder
from benchmarks.options import Options
from benchmarks.problems import Case

BATCH = 125
SEEDS = 3
OURS = "jaxspec"
OPTIMIZERS: dict[str, Callable[[optax.Schedule], Any]] = {
    OURS: jaxspec.optimizers.sgd,
    "sgd": partial(optax.sgd, momentum=0.9),
    "adam": optax.adam,
}
# Every optimiser gets the same grid, wide enough to hold the best rate of each.
RATES = 10 ** np.arange(-5, 0.75, 0.5)
NOTES = (
    f"Batches of {BATCH}, reshuffled every epoch, in one jitted `scan`. The learning rate follows "
    f"a cosine to zero, from the best of the same {len(RATES)} rates for each optimiser "
    f"({RATES[0]:g} to {RATES[-1]:.2g}). Everything else is at its default, with momentum 0.9 for "
    f"SGD. The rate is chosen on one order of the batches, and the figure is the median over "
    f"{SEEDS} others. It is the excess over the minimum of the whole training loss in float64, or "
    "for the network that loss itself in float32. For equal time, a peer runs as many epochs as "
    f"fit in the time of {OURS}, and its rate is chosen again. Compilation is not timed."
)


class Task(NamedTuple):
    case: Case
    batch_loss: problems.Objective
    epochs: int
    minimum: float


class Run(NamedTuple):
    epochs: int
    rate: float
    excess: float
    call: Callable[[], Any]


def _logistic(name: str, epochs: int, folder: Folder, dtype: DTypeLike) -> Task:
    case = problems.logistic(name, folder, dtype)
    rows = len(case.args[1])

    def batch_loss(x: jax.Array, features: jax.Array, labels: jax.Array) -> jax.Array:
        return problems.logistic_loss(x, features, labels) + jnp.sum(x**2) / (2 * rows)

    best = jaxspec.minimize(case.fun, case.x0, args=case.args, tol=1e-9)
    return Task(case, batch_loss, epochs, float(best.value))


def _network(folder: Folder, dtype: DTypeLike) -> Task:
    case = problems.mnist_network(folder, jnp.float32)
    return Task(case, case.fun, 10, 0.0)


TASKS = {
    "german.numer": partial(_logistic, "german.numer", 50),
    "australian": partial(_logistic, "australian", 50),
    "a9a": partial(_logistic, "a9a", 3),
    "mnist-network": _network,
}


def batches(rows: int, epochs: int, seed: int) -> jax.Array:
    """Return the row numbers of each step's batch. An epoch's last, short batch is dropped."""
    rng = np.random.default_rng(seed)
    orders = [rng.permutation(rows)[: rows // BATCH * BATCH] for _ in range(epochs)]
    return jnp.asarray(np.concatenate(orders).reshape(-1, BATCH), jnp.int32)


def tune(task: Task, optimizer: Callable[[optax.Schedule], Any], epochs: int) -> Run:
    """Return the run with the best rate of the grid."""
    case = task.case

    @jax.jit
    def train(rate: float, order: jax.Array, data: tuple[jax.Array, ...]) -> Any:
        cosine = optax.cosine_decay_schedule(1.0, len(order))
        tx = optimizer(lambda count: rate * cosine(count))

        def step(carry: Any, rows: jax.Array) -> Any:
            params, state = carry
            batch = [array[rows] for array in data]

            def loss(params: Any) -> jax.Array:
                return task.batch_loss(params, *batch)

            updates, state = tx.update(jax.grad(loss)(params), state, params, value_fn=loss)
            return (optax.apply_updates(params, updates), state), None

        return jax.lax.scan(step, (case.x0, tx.init(case.x0)), order)[0][0]

    whole_loss = jax.jit(case.fun)

    def excess(rate: float, order: jax.Array) -> float:
        value = float(whole_loss(train(rate, order, case.args), *case.args))
        return value - task.minimum if np.isfinite(value) else np.inf

    first, *others = (batches(len(case.args[1]), epochs, seed) for seed in range(1 + SEEDS))
    rate = min(RATES.tolist(), key=lambda rate: excess(rate, first))
    median = float(np.median([excess(rate, order) for order in others]))
    return Run(epochs, rate, median, lambda: jax.block_until_ready(train(rate, first, case.args)))


def _seconds(runs: dict[str, Run]) -> dict[str, float]:
    times = timing.best_times({name: run.call for name, run in runs.items()})
    return {name: best.seconds for name, best in times.items()}


def measure(task: Task, optimizers: dict[str, Any]) -> list[list[object]]:
    """Return the table's rows: every optimiser at equal steps, then the peers at equal time."""
    runs = {name: tune(task, optimizer, task.epochs) for name, optimizer in optimizers.items()}
    if OURS in runs:
        seconds = _seconds(runs)
        for name in [name for name in optimizers if name != OURS]:
            epochs = max(1, round(task.epochs * seconds[OURS] / seconds[name]))
            runs[f"{name}, equal time"] = tune(task, optimizers[name], epochs)
    milliseconds = {name: report.number(1e3 * time) for name, time in _seconds(runs).items()}
    return [
        [
            task.case.name,
            name,
            run.epochs,
            f"{run.rate:.2g}",
            f"{run.excess:.3g}",
            milliseconds[name],
        ]
        for name, run in runs.items()
    ]


def run(options: Options) -> None:
    optimizers = options.chosen(OPTIMIZERS)
    rows = [row for task in options.build(TASKS) for row in measure(task, optimizers)]
    header = ["problem", "optimiser", "epochs", "rate", "excess loss", "time (ms)"]
    report.publish(options, "minibatch", NOTES, report.table(header, rows))
