"""Smooth problems: the main list, and a second list of other kinds. Tuning looks at both.

Each table maps a name to ``builder(data_folder, dtype) -> Case``. Float64 needs JAX's x64 mode.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import DTypeLike
from sklearn.datasets import load_breast_cancer, load_digits

from benchmarks import data
from benchmarks.data import Folder

Params = Any
Objective = Callable[..., jax.Array]


class Case(NamedTuple):
    """Minimise ``fun(x, *args)`` from ``x0`` until the gradient's Euclidean norm is ``tol``."""

    name: str
    fun: Objective
    x0: Params
    args: tuple[Any, ...]
    tol: float


Builder = Callable[[Folder, DTypeLike], Case]


@partial(jax.jit, static_argnums=0)
def gradient_norm(fun: Objective, params: Params, args: tuple[Any, ...]) -> jax.Array:
    return optax.tree.norm(jax.grad(fun)(params, *args))


def make_case(
    name: str,
    fun: Objective,
    x0: Params,
    args: tuple[Any, ...],
    dtype: DTypeLike,
    accuracy: float = 1e-6,
) -> Case:
    """Move the arrays to the device, and set ``tol = accuracy * min(1, |∇f(x0)|)``."""

    def convert(leaf: Any) -> jax.Array:
        leaf = np.asarray(leaf)
        return jnp.asarray(leaf, dtype if leaf.dtype.kind == "f" else jnp.int32)

    x0, args = jax.tree.map(convert, (x0, args))
    return Case(name, fun, x0, args, accuracy * min(1.0, float(gradient_norm(fun, x0, args))))


def squared_norm(params: Params) -> jax.Array:
    return optax.tree.norm(params, squared=True)


def logistic_loss(x: jax.Array, features: jax.Array, labels: jax.Array) -> jax.Array:
    return jnp.mean(jax.nn.softplus(-labels * (features @ x)))


def ridge_logistic_loss(x: jax.Array, features: jax.Array, labels: jax.Array) -> jax.Array:
    return logistic_loss(x, features, labels) + jnp.sum(x**2) / (2 * len(labels))


SOFTMAX_PENALTY = 1e-4


def softmax_loss(weights: jax.Array, features: Any, labels: jax.Array) -> jax.Array:
    losses = optax.softmax_cross_entropy_with_integer_labels(features @ weights, labels)
    return losses.mean() + SOFTMAX_PENALTY * jnp.sum(weights**2)


def perceptron(layers: Params, inputs: jax.Array) -> jax.Array:
    for layer in layers[:-1]:
        inputs = jnp.tanh(inputs @ layer["weights"] + layer["bias"])
    return inputs @ layers[-1]["weights"] + layers[-1]["bias"]


def random_layers(rng: np.random.Generator, widths: list[int], scale: float) -> Params:
    return [
        {"weights": rng.normal(0, scale, widths[i : i + 2]), "bias": rng.normal(0, scale, width)}
        for i, width in enumerate(widths[1:])
    ]


def network_loss(layers: Params, images: jax.Array, labels: jax.Array) -> jax.Array:
    losses = optax.softmax_cross_entropy_with_integer_labels(perceptron(layers, images), labels)
    return losses.mean() + 5e-4 * squared_norm(layers)


def regression_network_loss(layers: Params, inputs: jax.Array, targets: jax.Array) -> jax.Array:
    errors = perceptron(layers, inputs)[:, 0] - targets
    return jnp.mean(errors**2) + 1e-4 * squared_norm(layers)


def factorization_loss(factors: Params, target: jax.Array) -> jax.Array:
    left, right = factors
    return 0.5 * jnp.sum((left @ right - target) ** 2)


def quadratic_loss(x: jax.Array, matrix: jax.Array, centre: jax.Array) -> jax.Array:
    return 0.5 * (x - centre) @ (matrix @ (x - centre))


def least_squares_loss(x: jax.Array, features: jax.Array, targets: jax.Array) -> jax.Array:
    return 0.5 * jnp.mean((features @ x - targets) ** 2)


def rosenbrock_loss(x: jax.Array) -> jax.Array:
    odd, even = x.reshape(-1, 2).T
    return jnp.sum(100 * (even - odd**2) ** 2 + (1 - odd) ** 2)


def _orthonormal(rng: np.random.Generator, rows: int, columns: int) -> np.ndarray:
    return np.linalg.qr(rng.normal(size=(rows, columns)))[0]


def logistic(name: str, folder: Folder, dtype: DTypeLike) -> Case:
    features, labels = data.two_classes(folder, name)
    x0 = np.zeros(features.shape[1])
    return make_case(name, ridge_logistic_loss, x0, (features, labels), dtype)


def random_logistic(rows: int, columns: int, dtype: DTypeLike, seed: int = 0) -> Case:
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(rows, columns))
    labels = np.sign(features @ rng.normal(size=columns) + rng.logistic(size=rows))
    return make_case("logistic", ridge_logistic_loss, np.zeros(columns), (features, labels), dtype)


def mnist_softmax(folder: Folder, dtype: DTypeLike) -> Case:
    return make_case("mnist-softmax", softmax_loss, np.zeros((784, 10)), data.mnist(), dtype)


def mnist_network(folder: Folder, dtype: DTypeLike) -> Case:
    layers = random_layers(np.random.default_rng(0), [784, 16, 10], 0.05)
    return make_case("mnist-network", network_loss, layers, data.mnist(), dtype, accuracy=1e-3)


def factorization(side: int, rank: int, folder: Folder, dtype: DTypeLike, seed: int = 0) -> Case:
    rng = np.random.default_rng(seed)
    columns, rows = _orthonormal(rng, side, rank), _orthonormal(rng, side, rank)
    target = (columns * np.geomspace(100, 1, rank)) @ rows.T
    x0 = tuple(rng.normal(0, side**-0.5, shape) for shape in [(side, rank), (rank, side)])
    return make_case(f"factorization-{2 * side * rank}", factorization_loss, x0, (target,), dtype)


def spiked_quadratic(folder: Folder, dtype: DTypeLike) -> Case:
    rng = np.random.default_rng(0)
    spectrum = np.concatenate([np.geomspace(1e6, 1e2, 20), np.geomspace(10, 1, 980)])
    rotation = _orthonormal(rng, 1000, 1000)
    args = ((rotation * spectrum) @ rotation.T, rng.normal(size=1000))
    return make_case("spiked-quadratic", quadratic_loss, np.zeros(1000), args, dtype, accuracy=1e-4)


def rosenbrock(folder: Folder, dtype: DTypeLike) -> Case:
    # Without the noise all 500 pairs move as one, and the problem has two dimensions.
    x0 = np.tile([-1.2, 1.0], 500) + np.random.default_rng(1).normal(0, 0.1, 1000)
    return make_case("rosenbrock", rosenbrock_loss, x0, (), dtype)


def poisson(folder: Folder, dtype: DTypeLike) -> Case:
    def loss(x: jax.Array, features: jax.Array, counts: jax.Array) -> jax.Array:
        log_rates = features @ x
        return jnp.mean(jnp.exp(log_rates) - counts * log_rates)

    rng = np.random.default_rng(2)
    units = np.geomspace(0.1, 100, 40)
    features = rng.normal(0.5, 1, (5000, 40)) * units
    counts = rng.poisson(np.exp(features @ (rng.normal(0, 0.15, 40) / units)))
    return make_case("poisson", loss, np.zeros(40), (features, counts.astype(float)), dtype)


def least_squares(folder: Folder, dtype: DTypeLike) -> Case:
    rng = np.random.default_rng(3)
    features = rng.normal(size=(500, 50))
    args = (features, features @ rng.normal(size=50) + rng.normal(0, 0.1, 500))
    return make_case("least-squares", least_squares_loss, np.zeros(50), args, dtype)


def huber(folder: Folder, dtype: DTypeLike) -> Case:
    def loss(x: jax.Array, features: jax.Array, targets: jax.Array) -> jax.Array:
        return optax.huber_loss(features @ x, targets).mean()

    rng = np.random.default_rng(4)
    features = rng.normal(size=(4000, 8)) @ rng.normal(size=(8, 200))
    features += rng.normal(0, 0.5, features.shape)
    targets = features @ rng.normal(0, 0.3, 200) + rng.standard_t(1.5, 4000)
    return make_case("huber", loss, np.zeros(200), (features, targets), dtype)


def log_sum_exp(folder: Folder, dtype: DTypeLike) -> Case:
    def loss(x: jax.Array, slopes: jax.Array, offsets: jax.Array) -> jax.Array:
        return 0.05 * jax.nn.logsumexp((slopes @ x - offsets) / 0.05)

    rng = np.random.default_rng(5)
    args = (rng.uniform(-1, 1, (1500, 300)), rng.uniform(-1, 1, 1500))
    return make_case("log-sum-exp", loss, np.zeros(300), args, dtype)


def minimal_surface(folder: Folder, dtype: DTypeLike) -> Case:
    def area(interior: jax.Array, frame: jax.Array) -> jax.Array:
        height = frame + jnp.pad(interior, 1)
        cells = len(frame) - 1
        down, across = jnp.diff(height, axis=0)[:, 1:], jnp.diff(height, axis=1)[1:]
        return jnp.mean(jnp.sqrt(1 + cells**2 * (down**2 + across**2)))

    grid = np.linspace(0, 1, 52)
    frame = 0.3 * np.sin(2 * np.pi * grid)[:, None] + 0.5 * grid[None, :] ** 2
    frame[1:-1, 1:-1] = 0
    return make_case("minimal-surface", area, np.zeros((50, 50)), (frame,), dtype)


def regression_network(folder: Folder, dtype: DTypeLike) -> Case:
    rng = np.random.default_rng(6)
    inputs = rng.uniform(-2, 2, (500, 3))
    targets = np.sin(inputs[:, 0] * inputs[:, 1]) + 0.5 * inputs[:, 2] + rng.normal(0, 0.1, 500)
    layers, args = random_layers(rng, [3, 16, 16, 1], 0.3), (inputs, targets)
    return make_case("mlp-regression", regression_network_loss, layers, args, dtype, accuracy=1e-3)


def kernel_logistic(folder: Folder, dtype: DTypeLike) -> Case:
    def loss(x: jax.Array, kernel: jax.Array, labels: jax.Array) -> jax.Array:
        scores = kernel @ x
        return jnp.mean(jax.nn.softplus(-labels * scores)) + 1e-3 * x @ scores

    points, labels = load_breast_cancer(return_X_y=True)
    points = (points - points.mean(0)) / points.std(0)
    kernel = np.exp(-np.mean((points[:, None] - points[None]) ** 2, axis=-1))
    args = (kernel, 2.0 * labels - 1)
    return make_case("kernel-logistic", loss, np.zeros(len(labels)), args, dtype)


def digits_softmax(folder: Folder, dtype: DTypeLike) -> Case:
    args = load_digits(return_X_y=True)
    return make_case("digits-softmax", softmax_loss, np.zeros((64, 10)), args, dtype)


def gaussian_mixture(folder: Folder, dtype: DTypeLike) -> Case:
    def loss(params: dict[str, jax.Array], points: jax.Array) -> jax.Array:
        scores = (points[:, None] - params["means"]) * jnp.exp(-params["log_widths"])
        logs = -jnp.sum(scores**2 / 2 + params["log_widths"], axis=2)
        return -jnp.mean(jax.nn.logsumexp(logs + jax.nn.log_softmax(params["logits"]), axis=1))

    rng = np.random.default_rng(13)
    centres = rng.normal(size=(4, 5))
    points = centres[rng.integers(4, size=3000)] + rng.normal(0, 0.7, (3000, 5))
    x0 = {"means": points[:4], "log_widths": np.zeros((4, 5)), "logits": np.zeros(4)}
    return make_case("gaussian-mixture", loss, x0, (points,), dtype)


def phase_retrieval(folder: Folder, dtype: DTypeLike) -> Case:
    def loss(x: jax.Array, probes: jax.Array, intensities: jax.Array) -> jax.Array:
        return jnp.mean(((probes @ x) ** 2 - intensities) ** 2)

    rng = np.random.default_rng(10)
    probes, (signal, x0) = rng.normal(size=(2000, 200)), rng.normal(0, 200**-0.5, (2, 200))
    return make_case("phase-retrieval", loss, x0, (probes, (probes @ signal) ** 2), dtype)


def denoising(folder: Folder, dtype: DTypeLike) -> Case:
    def loss(image: jax.Array, noisy: jax.Array) -> jax.Array:
        edges = sum(jnp.sum(jnp.sqrt(1e-4 + jnp.diff(image, axis=a) ** 2)) for a in (0, 1))
        return jnp.sum((image - noisy) ** 2) / 2 + 0.2 * edges

    rng = np.random.default_rng(11)
    noisy = np.kron(rng.uniform(size=(8, 8)), np.ones((16, 16))) + rng.normal(0, 0.1, (128, 128))
    return make_case("denoising", loss, noisy, (noisy,), dtype)


def autoregression(folder: Folder, dtype: DTypeLike) -> Case:
    series = np.cumsum(np.random.default_rng(12).normal(size=4400))
    windows = np.lib.stride_tricks.sliding_window_view(series, 401)
    args = (windows[:, :-1], windows[:, -1])
    return make_case("autoregression", least_squares_loss, np.zeros(400), args, dtype)


def rankings(folder: Folder, dtype: DTypeLike) -> Case:
    def loss(skills: jax.Array, winners: jax.Array, losers: jax.Array) -> jax.Array:
        return jnp.sum(jax.nn.softplus(skills[losers] - skills[winners])) + skills @ skills / 2

    rng = np.random.default_rng(14)
    skills, activity = rng.normal(size=2000), 1 / np.arange(1, 2001)
    first, second = rng.choice(2000, (2, 50_000), p=activity / activity.sum())
    won = skills[first] - skills[second] > rng.logistic(size=len(first))
    args = (np.where(won, first, second), np.where(won, second, first))
    return make_case("rankings", loss, np.zeros(2000), args, dtype)


PROBLEMS: dict[str, Builder] = {
    **{
        name: partial(logistic, name)
        for name in ["mushrooms", "phishing", "german.numer", "australian", "a9a", "w8a"]
    },
    "mnist-softmax": mnist_softmax,
    "mnist-network": mnist_network,
    "factorization-400": partial(factorization, 40, 5),
    "factorization-3000": partial(factorization, 150, 10),
    "spiked-quadratic": spiked_quadratic,
}

OTHERS: dict[str, Builder] = {
    "rosenbrock": rosenbrock,
    "poisson": poisson,
    "least-squares": least_squares,
    "huber": huber,
    "log-sum-exp": log_sum_exp,
    "minimal-surface": minimal_surface,
    "mlp-regression": regression_network,
    "kernel-logistic": kernel_logistic,
    "digits-softmax": digits_softmax,
    "gaussian-mixture": gaussian_mixture,
    "phase-retrieval": phase_retrieval,
    "denoising": denoising,
    "autoregression": autoregression,
    "rankings": rankings,
}
