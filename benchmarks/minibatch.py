"""Training on minibatches, with each optimiser at the best learning rate of one grid."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxspec
from benchmarks.data import Folder
from benchmarks.problems import Case, Objective, logistic, logistic_loss, mnist_network

BATCH = 125
SEEDS = 3
# Every optimiser gets the same grid, wide enough to hold the best rate of each.
RATES = 10 ** np.arange(-5, 0.75, 0.5)


class Task(NamedTuple):
    case: Case
    batch_loss: Objective
    epochs: int
    minimum: float


class Tuned(NamedTuple):
    epochs: int
    rate: float
    excess: float
    call: Callable[[], Any]


def _logistic(name: str, epochs: int, folder: Folder) -> Task:
    case = logistic(name, folder)
    rows = len(case.args[1])

    def batch_loss(x: jax.Array, features: jax.Array, labels: jax.Array) -> jax.Array:
        return logistic_loss(x, features, labels) + jnp.sum(x**2) / (2 * rows)

    best = jaxspec.minimize(case.fun, case.x0, args=case.args, tol=1e-9)
    return Task(case, batch_loss, epochs, float(best.value))


def _network(folder: Folder) -> Task:
    case = mnist_network(folder)
    layers, images = optax.tree.cast((case.x0, case.args[0]), jnp.float32)
    case = case._replace(x0=layers, args=(images, case.args[1]))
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


def tune(task: Task, optimizer: Callable[[optax.Schedule], Any], epochs: int) -> Tuned:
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
    return Tuned(epochs, rate, median, partial(train, rate, first, case.args))
