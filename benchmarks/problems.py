"""What a problem is, and those built from linear models, small networks and quadratics.

Each collection maps a name to ``builder(data_folder)``. Float64 needs JAX's x64 mode.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_diabetes, load_iris

from benchmarks import data
from benchmarks.data import Folder

Params = Any
Objective = Callable[..., jax.Array]


# The terms ψ are written apart from the library, so that the harness can judge it.
class L1(NamedTuple):
    """ψ(x) = strength · |x|₁."""

    strength: float

    def value(self, x: np.ndarray) -> float:
        return self.strength * np.sum(np.abs(x))

    def prox(self, x: jax.Array, step: float) -> jax.Array:
        return jnp.sign(x) * jnp.maximum(jnp.abs(x) - step * self.strength, 0)

    def least_subgradient(self, x: np.ndarray, grad: np.ndarray) -> np.ndarray:
        """Return the shortest vector in ``grad + ∂ψ(x)``."""
        at_zero = grad - np.clip(grad, -self.strength, self.strength)
        return np.where(x == 0, at_zero, grad + self.strength * np.sign(x))


class Box(NamedTuple):
    """ψ is 0 where every coordinate lies in [lower, upper], and infinite elsewhere."""

    lower: Any
    upper: Any

    def value(self, x: np.ndarray) -> float:
        return 0.0 if np.all((self.lower <= x) & (x <= self.upper)) else np.inf

    def least_subgradient(self, x: np.ndarray, grad: np.ndarray) -> np.ndarray:
        """Return the shortest vector in ``grad + ∂ψ(x)``."""
        blocked = np.where(grad > 0, x <= self.lower, x >= self.upper)
        return np.where(blocked, 0, grad)


@partial(jax.jit, static_argnums=0)
def value_and_grad(fun: Objective, params: Params, args: tuple[Any, ...]) -> Any:
    return jax.value_and_grad(fun)(params, *args)


class Case(NamedTuple):
    """Minimise ``fun(x, *args)`` + ψ from ``x0``, until the least subgradient is within ``tol``."""

    fun: Objective
    x0: Params
    args: tuple[Any, ...]
    tol: float
    term: L1 | Box | None = None
    max_steps: int = 3000

    def check(self, params: Params) -> tuple[float, float]:
        """Return f + ψ, and the Euclidean norm of its least subgradient."""
        value, grad = jax.device_get(value_and_grad(self.fun, params, self.args))
        grad = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(grad)], dtype=float)
        if self.term is not None:
            x = np.asarray(params)
            value, grad = value + self.term.value(x), self.term.least_subgradient(x, grad)
        return float(value), float(np.linalg.norm(grad))


Builder = Callable[[Folder], Case]


def make_case(
    fun: Objective, x0: Params, args: tuple[Any, ...], accuracy: float = 1e-6, **fields: Any
) -> Case:
    """Move the arrays to the device, and set ``tol = accuracy * min(1, |∇f(x0)|)``."""

    def convert(leaf: Any) -> jax.Array:
        leaf = np.asarray(leaf)
        return jnp.asarray(leaf, jnp.float64 if leaf.dtype.kind == "f" else jnp.int32)

    x0, args = jax.tree.map(convert, (x0, args))
    _, slope = Case(fun, x0, args, 0.0).check(x0)
    return Case(fun, x0, args, accuracy * min(1.0, slope), **fields)


def squared_norm(params: Params) -> jax.Array:
    return optax.tree.norm(params, squared=True)


def logistic_loss(x: jax.Array, features: jax.Array, labels: jax.Array) -> jax.Array:
    return jnp.mean(jax.nn.softplus(-labels * (features @ x)))


def ridge_logistic_loss(x: jax.Array, features: jax.Array, labels: jax.Array) -> jax.Array:
    return logistic_loss(x, features, labels) + jnp.sum(x**2) / (2 * len(labels))


def softmax_loss(weights: jax.Array, features: Any, labels: jax.Array) -> jax.Array:
    losses = optax.softmax_cross_entropy_with_integer_labels(features @ weights, labels)
    return losses.mean() + 1e-4 * jnp.sum(weights**2)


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


def logistic(name: str, folder: Folder) -> Case:
    features, labels = data.two_classes(folder, name)
    x0 = np.zeros(features.shape[1])
    return make_case(ridge_logistic_loss, x0, (features, labels))


def mnist_softmax(folder: Folder) -> Case:
    return make_case(softmax_loss, np.zeros((784, 10)), data.mnist())


def mnist_network(folder: Folder) -> Case:
    layers = random_layers(np.random.default_rng(0), [784, 16, 10], 0.05)
    return make_case(network_loss, layers, data.mnist(), accuracy=1e-3)


def factorization(side: int, rank: int, folder: Folder) -> Case:
    rng = np.random.default_rng(0)
    columns, rows = _orthonormal(rng, side, rank), _orthonormal(rng, side, rank)
    target = (columns * np.geomspace(100, 1, rank)) @ rows.T
    x0 = tuple(rng.normal(0, side**-0.5, shape) for shape in [(side, rank), (rank, side)])
    return make_case(factorization_loss, x0, (target,))


def spiked_quadratic(folder: Folder) -> Case:
    rng = np.random.default_rng(0)
    spectrum = np.concatenate([np.geomspace(1e6, 1e2, 20), np.geomspace(10, 1, 980)])
    rotation = _orthonormal(rng, 1000, 1000)
    args = ((rotation * spectrum) @ rotation.T, rng.normal(size=1000))
    return make_case(quadratic_loss, np.zeros(1000), args, accuracy=1e-4)


SMOOTH: dict[str, Builder] = {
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


def _rosenbrock(folder: Folder) -> Case:
    # Without the noise all 500 pairs move as one, and the problem has two dimensions.
    x0 = np.tile([-1.2, 1.0], 500) + np.random.default_rng(1).normal(0, 0.1, 1000)
    return make_case(rosenbrock_loss, x0, ())


def _l1_logistic(name: str, folder: Folder) -> Case:
    args = data.two_classes(folder, name)
    x0 = np.zeros(args[0].shape[1])
    return make_case(logistic_loss, x0, args, term=L1(1e-3))


def _lasso(folder: Folder) -> Case:
    features, prices = data.libsvm(folder, "housing_scale")
    x0, args = np.zeros(features.shape[1]), (features.toarray(), prices)
    return make_case(least_squares_loss, x0, args, term=L1(0.1))


def _nonnegative_least_squares(folder: Folder) -> Case:
    rng = np.random.default_rng(0)
    features = rng.uniform(size=(2000, 500))
    args = (features, features @ np.maximum(rng.normal(size=500), 0) + rng.normal(size=2000))
    return make_case(least_squares_loss, np.zeros(500), args, term=Box(0.0, np.inf))


def _deconvolution(folder: Folder) -> Case:
    """A few spikes under a wide blur: the Hessian is singular, and most entries end at zero."""
    rng, places = np.random.default_rng(0), np.arange(100)
    blur = np.exp(-(((places[:, None] - places) / 5) ** 2) / 2)
    spikes = np.where(rng.uniform(size=100) < 0.1, rng.uniform(1, 3, 100), 0)
    args = blur, blur @ spikes + rng.normal(0, 0.01, 100)
    return make_case(least_squares_loss, np.zeros(100), args, term=Box(0.0, np.inf))


def _boxed(build: Builder, box: Box, folder: Folder) -> Case:
    case = build(folder)
    return case._replace(x0=case.x0.clip(*box), term=box)


COMPOSITE: dict[str, Builder] = {
    "l1-a9a": partial(_l1_logistic, "a9a"),
    "l1-german.numer": partial(_l1_logistic, "german.numer"),
    "lasso-housing": _lasso,
    "nnls": _nonnegative_least_squares,
    "deconvolution": _deconvolution,
    "box-mushrooms": partial(_boxed, SMOOTH["mushrooms"], Box(-1.0, 1.0)),
    "box-german.numer": partial(_boxed, SMOOTH["german.numer"], Box(-0.2, 0.2)),
    "box-spiked-quadratic": partial(_boxed, spiked_quadratic, Box(-1.0, 1.0)),
    "box-rosenbrock": partial(_boxed, _rosenbrock, Box(-1.5, 0.8)),
}


def _poisson_loss(layers: Params, points: jax.Array, source: jax.Array) -> jax.Array:
    def u(point: jax.Array) -> jax.Array:
        return 16 * jnp.prod(point * (1 - point)) * perceptron(layers, 2 * point - 1)[0]

    laplacian = jax.vmap(lambda point: jnp.trace(jax.hessian(u)(point)))(points)
    return jnp.mean((laplacian + source) ** 2)


def poisson_network(seed: int, folder: Folder) -> Case:
    """A 2-20-20-1 network that solves a Poisson equation on the unit square."""
    rng = np.random.default_rng(seed)
    layers = [
        {"weights": rng.normal(0, (2 / sum(shape)) ** 0.5, shape), "bias": np.zeros(shape[1])}
        for shape in [(2, 20), (20, 20), (20, 1)]
    ]
    points = rng.uniform(size=(600, 2))
    source = 5 * np.pi**2 * np.sin(2 * np.pi * points[:, 0]) * np.sin(np.pi * points[:, 1])
    return make_case(_poisson_loss, layers, (points, source), accuracy=0.0)


def _joined_regression(params: Any, features: jax.Array, targets: jax.Array) -> jax.Array:
    x = jnp.concatenate(params)
    return jnp.mean(jnp.cosh(features @ x - targets)) + x @ x / 2


def leaves(box: Box | None, folder: Folder) -> Case:
    """A regression whose 2,000 params are a list of arrays, which may be cut anywhere."""
    rng = np.random.default_rng(0)
    args = rng.normal(size=(100, 2000)) / 10, rng.normal(size=100)
    return make_case(_joined_regression, [np.zeros(2000)], args, term=box)


def _chain_loss(x: jax.Array, stiffness: jax.Array, centre: jax.Array) -> jax.Array:
    return jnp.sum(stiffness * (x - centre) ** 2) + jnp.sum(jnp.sqrt(1 + jnp.diff(x) ** 2))


def chain(exponent: int, folder: Folder) -> Case:
    rng, size = np.random.default_rng(0), 10**exponent
    stiffness = np.concatenate([np.geomspace(1e4, 1e2, 10), np.geomspace(1, 1e-3, size - 10)])
    args = (stiffness, rng.normal(size=size))
    return make_case(_chain_loss, np.zeros(size), args, accuracy=0.0, max_steps=20)


def _equal_factors(value: float, folder: Folder) -> Case:
    case = factorization(40, 5, folder)
    return case._replace(x0=jax.tree.map(lambda leaf: jnp.full_like(leaf, value), case.x0))


def _mixture(folder: Folder) -> Case:
    def loss(means: jax.Array, points: jax.Array) -> jax.Array:
        distances = jnp.sum((points[:, None] - means) ** 2, axis=-1)
        return -jnp.mean(jax.nn.logsumexp(-distances / (2 * 0.4**2), axis=1))

    return make_case(loss, np.zeros((3, 4)), (load_iris().data,))


def _equal_network(folder: Folder) -> Case:
    def loss(layers: Params, inputs: jax.Array, targets: jax.Array) -> jax.Array:
        errors = perceptron(layers, inputs)[:, 0] - targets
        return jnp.mean(errors**2) + 1e-3 * squared_norm(layers)

    args = tuple((x - x.mean(0)) / x.std(0) for x in load_diabetes(return_X_y=True))
    layers = random_layers(np.random.default_rng(0), [10, 8, 1], 1.0)
    x0 = jax.tree.map(lambda leaf: np.full_like(leaf, 0.1), layers)
    return make_case(loss, x0, args)


def _phase_retrieval(folder: Folder) -> Case:
    def loss(x: jax.Array, probes: jax.Array, intensities: jax.Array) -> jax.Array:
        return jnp.mean(((probes @ x) ** 2 - intensities) ** 2)

    rng = np.random.default_rng(10)
    probes, signal = rng.normal(size=(2000, 200)), rng.normal(0, 200**-0.5, 200)
    return make_case(loss, np.zeros(200), (probes, (probes @ signal) ** 2))


def _shallow(folder: Folder) -> Case:
    def loss(x: jax.Array, matrix: jax.Array) -> jax.Array:
        return x @ matrix @ x / 2 + (x @ x) ** 2 / 4

    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(500, 500)))[0]
    matrix = (rotation * np.r_[-0.4, np.geomspace(1, 1e4, 499)]) @ rotation.T
    return make_case(loss, np.zeros(500), (matrix,))


# All but the last two starts are symmetric, and lead a gradient method to a saddle.
SADDLES: dict[str, Builder] = {
    "factorization-zero": partial(_equal_factors, 0.0),
    "factorization-equal": partial(_equal_factors, 0.1),
    "mixture-equal": _mixture,
    "network-equal": _equal_network,
    "phase-retrieval-zero": _phase_retrieval,
    "shallow": _shallow,
    "mushrooms": SMOOTH["mushrooms"],
    "factorization-400": SMOOTH["factorization-400"],
}


class LinearSystem(NamedTuple):
    """H x = rhs, where H is the Hessian of a quadratic."""

    fun: Objective
    args: tuple[Any, ...]
    rhs: np.ndarray
    solution: np.ndarray


def _dense(size: int, spikes: np.ndarray, folder: Folder) -> LinearSystem:
    """A rotated quadratic whose other eigenvalues run from 10 to 1."""
    rng = np.random.default_rng(0)
    rotation, rhs = np.linalg.qr(rng.normal(size=(size, size)))[0], rng.normal(size=size)
    values = np.r_[spikes, np.linspace(10, 1, size - len(spikes))]
    args = (rotation * values) @ rotation.T, np.zeros(size)
    return LinearSystem(quadratic_loss, args, rhs, rotation @ (rhs @ rotation / values))


def _low_rank_loss(x: jax.Array, rest: jax.Array, rows: jax.Array, spikes: jax.Array) -> jax.Array:
    return (jnp.sum(rest * x**2) + jnp.sum(spikes * (rows @ x) ** 2)) / 2


def _low_rank(size: int, spikes: np.ndarray, folder: Folder) -> LinearSystem:
    """A diagonal from 1 to 10, plus ten dense directions."""
    rng, rest = np.random.default_rng(0), np.linspace(1, 10, size)
    rows, rhs = np.linalg.qr(rng.normal(size=(size, 10)))[0].T.copy(), rng.normal(size=size)
    core = np.diag(1 / spikes) + (rows / rest) @ rows.T
    solution = (rhs - np.linalg.solve(core, rows @ (rhs / rest)) @ rows) / rest
    return LinearSystem(_low_rank_loss, (rest, rows, spikes), rhs, solution)


LINEAR_SYSTEMS = {
    "spiked-dense-1000": partial(_dense, 1000, np.geomspace(1e6, 1e2, 20)),
    "spiked-200000": partial(_low_rank, 200_000, np.geomspace(1e8, 1e2, 10)),
    "flat-dense-1000": partial(_dense, 1000, np.zeros(0)),
    "flat-200000": partial(_low_rank, 200_000, np.ones(10)),
}
