"""Eight jobs of the kinds that people bring to a minimiser. Tuning looks at them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, logsumexp
from sklearn import datasets

from benchmarks import data
from benchmarks.data import Folder
from benchmarks.problems import Builder, Case, make_case


def rk4(field: Callable[[Array], Array], state: Array, dt: float) -> Array:
    a = field(state)
    b = field(state + dt / 2 * a)
    c = field(state + dt / 2 * b)
    return state + dt / 6 * (a + 2 * b + 2 * c + field(state + dt * c))


def pinn_poisson(folder: Folder) -> Case:
    """A 1-24-24-1 tanh network that solves -u'' = f at 64 points, with u(-1) = u(1) = 0."""
    rng, width = np.random.default_rng(0), 24
    shapes = (width,), (width,), (width, width), (width,), (width,), ()
    cuts = np.cumsum([int(np.prod(shape)) for shape in shapes])[:-1]

    def fun(x: Array, points: Array, source: Array) -> Array:
        w1, b1, w2, b2, w3, b3 = (
            part.reshape(shape) for part, shape in zip(jnp.split(x, cuts), shapes, strict=True)
        )

        def u(t: Any) -> Array:
            return jnp.tanh(jnp.tanh(t * w1 + b1) @ w2 + b2) @ w3 + b3

        curvature = jax.vmap(jax.grad(jax.grad(u)))(points)
        return jnp.mean((curvature + source) ** 2) + u(-1.0) ** 2 + u(1.0) ** 2

    t = np.linspace(-1, 1, 64)
    sizes = 1, 0.5, width**-0.5, 0, width**-0.5, 0
    x0 = np.concatenate(
        [size * rng.normal(size=shape).ravel() for size, shape in zip(sizes, shapes, strict=True)]
    )
    return make_case(fun, x0, (t, np.pi**2 * np.sin(np.pi * t)))


def populations(x: Array) -> Array:
    """Return every fifth of 200 RK4 steps of Lotka-Volterra's equations."""
    a, b, c, d = jnp.exp(x[:4])

    def field(s: Array) -> Array:
        return jnp.stack([s[0] * (a - b * s[1]), s[1] * (d * s[0] - c)])

    path = jax.lax.scan(lambda s, _: (rk4(field, s, 0.1),) * 2, jnp.exp(x[4:]), length=200)[1]
    return path[4::5]


def ode_fit(folder: Folder) -> Case:
    """Their four rates and first state, as logs."""

    def fun(x: Array, seen: Array) -> Array:
        return jnp.sum((jnp.log(populations(x)) - seen) ** 2)

    truth = jnp.log(jnp.array([0.55, 0.028, 0.8, 0.024, 34, 5.9]))
    seen = np.log(populations(truth)) + 0.2 * np.random.default_rng(0).normal(size=(40, 2))
    return make_case(fun, np.log([0.7, 0.05, 0.7, 0.05, 30, 4]), (seen,))


def kalman(folder: Folder) -> Case:
    """A Kalman filter's likelihood: four US growth rates as one AR(2) factor plus noise."""
    y = 100 * np.diff(
        np.log(data.table("macrodata")[["realgdp", "realcons", "realinv", "realdpi"]].to_numpy()),
        axis=0,
    )

    def fun(x: Array, y: Array) -> Array:
        means, noise = x[:4], jnp.diag(jnp.exp(2 * x[4:8]) + 1e-2)
        loadings = jnp.stack([x[8:12], jnp.zeros(4)], 1)
        move = jnp.stack([x[12:], jnp.array([1.0, 0.0])])

        def step(carry: tuple[Array, Array], seen: Array) -> Any:
            mean, cov = carry
            error, spread = seen - means - loadings @ mean, loadings @ cov @ loadings.T + noise
            factor = jax.scipy.linalg.cho_factor(spread)
            gain = jax.scipy.linalg.cho_solve(factor, loadings @ cov).T
            loss = error @ jax.scipy.linalg.cho_solve(factor, error) / 2 + jnp.sum(
                jnp.log(jnp.diag(factor[0]))
            )
            mean, cov = mean + gain @ error, cov - gain @ loadings @ cov
            return (move @ mean, move @ cov @ move.T + jnp.diag(jnp.array([1.0, 0.0]))), loss

        return jnp.sum(jax.lax.scan(step, (jnp.zeros(2), jnp.eye(2)), y)[1])

    return make_case(fun, np.r_[np.zeros(8), np.full(4, 0.5), 0.3, 0.0], (y,))


def negative_binomial(folder: Folder) -> Case:
    """Doctor visits in the RAND health insurance experiment: 20,190 rows of raw features."""
    table = data.table("randhie")
    y, a = table["mdvis"].to_numpy(float), table.drop(columns="mdvis").to_numpy(float)

    def fun(x: Array, a: Array, y: Array) -> Array:
        eta, size = a @ x[1:], jnp.exp(-x[0])
        total = jnp.logaddexp(eta, -x[0])
        return -jnp.mean(
            gammaln(y + size)
            - gammaln(size)
            - gammaln(y + 1)
            - size * (x[0] + total)
            + y * (eta - total)
        )

    return make_case(fun, np.zeros(a.shape[1] + 2), (np.c_[np.ones(len(y)), a], y))


def lennard_jones(folder: Folder) -> Case:
    """A cluster of 38 atoms, relaxed from a shaken piece of cubic lattice."""
    grid = np.stack(np.meshgrid(*[np.arange(4.0)] * 3), -1).reshape(-1, 3)
    grid = grid[np.argsort(np.linalg.norm(grid - [1.4, 1.45, 1.5], axis=1), kind="stable")[:38]]

    def fun(x: Array, i: Array, j: Array) -> Array:
        atoms = x.reshape(-1, 3)
        sixth = jnp.sum((atoms[i] - atoms[j]) ** 2, 1) ** -3
        return 4 * jnp.sum(sixth * sixth - sixth)

    x0 = 1.15 * grid + 0.08 * np.random.default_rng(0).normal(size=grid.shape)
    return make_case(fun, x0.ravel(), np.triu_indices(38, 1))


def transport(folder: Folder) -> Case:
    """The semi-dual of entropic transport between two clouds of 300 points, at epsilon 0.01."""
    rng = np.random.default_rng(0)
    source, target = (
        datasets.make_moons(300, noise=0.1, random_state=0)[0],
        rng.normal(size=(300, 2)),
    )
    cost = np.sum((source[:, None] - target) ** 2, -1)

    def fun(x: Array, cost: Array) -> Array:
        return 0.01 * jnp.mean(logsumexp((x - cost) / 0.01, 1)) - jnp.mean(x)

    return make_case(fun, np.zeros(300), (cost,))


def completion(folder: Folder) -> Case:
    """A 300 x 200 matrix of rank 5 from 9,000 noisy entries, with some rows seen far more often."""
    rng = np.random.default_rng(0)
    left, right = rng.normal(size=(300, 5)) * np.geomspace(2, 0.5, 5), rng.normal(size=(200, 5))
    i, j = rng.choice(300, 9000, p=rng.dirichlet(np.full(300, 3))), rng.integers(200, size=9000)

    def fun(x: Array, i: Array, j: Array, seen: Array) -> Array:
        rows = x.reshape(-1, 5)
        return jnp.sum((jnp.sum(rows[i] * rows[300 + j], 1) - seen) ** 2) / 2 + x @ x / 4

    seen = np.sum(left[i] * right[j], 1) + 0.1 * rng.normal(size=9000)
    return make_case(fun, 0.1 * rng.normal(size=2500), (i, j, seen))


def bundle(folder: Folder) -> Case:
    """Bundle adjustment in pixels: 8 cameras, 100 points, a soft-L1 loss and a weak prior."""
    rng = np.random.default_rng(0)
    camera, point = np.nonzero(rng.random((8, 100)) < 0.7)

    def project(x: Array, camera: Array, point: Array) -> Array:
        pose, p = x[:56].reshape(8, 7)[camera], x[56:].reshape(-1, 3)[point]
        w = pose[:, :3]  # a Gibbs vector
        p = (
            p
            + 2 * jnp.cross(w, p + jnp.cross(w, p)) / (1 + jnp.sum(w * w, 1, keepdims=True))
            + pose[:, 3:6]
        )
        return pose[:, 6:] * p[:, :2] / p[:, 2:]

    def fun(
        x: Array, camera: Array, point: Array, seen: Array, guess: Array, spread: Array
    ) -> Array:
        errors = jnp.sum((project(x, camera, point) - seen) ** 2, 1)
        return jnp.mean(jnp.sqrt(1 + errors)) + jnp.sum(((x - guess) / spread) ** 2) / (
            2 * len(seen)
        )

    poses = rng.normal(size=(8, 7)) * [0.3, 0.3, 0.1, 0.3, 0.3, 0.5, 30] + [0, 0, 0, 0, 0, 6, 500]
    truth = np.r_[poses.ravel(), rng.uniform(-1.5, 1.5, 300)]
    seen = project(truth, camera, point) + 0.5 * rng.normal(size=(len(point), 2))
    spread = np.r_[np.tile([0.01, 0.01, 0.01, 0.05, 0.05, 0.05, 10], 8), np.full(300, 0.1)]
    x0 = truth + spread * rng.normal(size=len(truth))
    return make_case(fun, x0, (camera, point, seen, x0, spread))


JOBS: dict[str, Builder] = {
    builder.__name__.replace("_", "-"): builder
    for builder in (
        pinn_poisson,
        ode_fit,
        kalman,
        negative_binomial,
        lennard_jones,
        transport,
        completion,
        bundle,
    )
}
