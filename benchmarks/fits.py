"""Fits: batches of small ones with bounds, and sums of squares up to bundle adjustment."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from benchmarks import data, jobs
from benchmarks.data import Folder
from benchmarks.problems import Box, Objective

LANES = 2000


class Batch(NamedTuple):
    """Minimise ``fun(x, row)`` from ``x0`` within the box, for each row of the data."""

    fun: Objective
    x0: np.ndarray
    rows: Array
    box: Box


def _squares(
    model: Callable[[Array], Array],
    truth: np.ndarray,
    noise: float,
    x0: Any,
    bounds: tuple[Any, Any],
) -> Batch:
    def fun(x: Array, seen: Array) -> Array:
        return jnp.sum(((model(x) - seen) / noise) ** 2) / 2

    exact = jax.vmap(model)(truth)
    rows = exact + noise * np.random.default_rng(1).normal(size=exact.shape)
    return Batch(fun, np.array(x0, float), rows, Box(*np.array(bounds, float)))


def _uniform(low: list[float], high: list[float]) -> np.ndarray:
    return np.random.default_rng(0).uniform(low, high, (LANES, len(low)))


def spectrum(x: Array) -> Array:
    """Return 80 channels of a Gaussian line on a sloping background, in raw units."""
    nm = np.linspace(640, 670, 80)
    return x[0] * jnp.exp(-(((nm - x[1]) / x[2]) ** 2) / 2) + x[3] + x[4] * nm


def peaks(folder: Folder) -> Batch:
    """Such spectra, as counts."""
    rng = np.random.default_rng(0)

    def fun(x: Array, counts: Array) -> Array:
        return jnp.sum((spectrum(x) - counts) ** 2 / counts) / 2

    truth = rng.uniform([500, 653, 1, 200, 0], [5000, 657, 3, 300, 0.5], (LANES, 5))
    counts = jnp.asarray(rng.poisson(jax.vmap(spectrum)(truth)), float)
    box = Box(
        np.array([0, 640, 0.1, -np.inf, -np.inf]), np.array([np.inf, 670, 10, np.inf, np.inf])
    )
    return Batch(fun, np.array([1000.0, 655, 2, 100, 0]), counts, box)


def doses(folder: Folder) -> Batch:
    """Dose-response curves in percent, whose floor and ceiling are often truly 0 and 100."""
    logs = np.linspace(-9, -4, 24)

    def model(x: Array) -> Array:
        return x[0] + (x[1] - x[0]) * jax.nn.sigmoid(np.log(10) * x[3] * (logs - x[2]))

    truth = _uniform([-1, 98, -7.5, 0.8], [2, 101, -5.5, 2])
    bounds = [0, 0, -10, 0.3], [100, 100, -3, 1.8]
    return _squares(model, truth, 3.0, [10, 90, -6.5, 1], bounds)


def mixtures(folder: Folder) -> Batch:
    """The amounts of eight overlapping spectra, of which about half are absent."""
    channels = np.linspace(0, 1, 60)
    spectra = np.exp(-(((channels[:, None] - np.linspace(0.1, 0.9, 8)) / 0.15) ** 2))
    truth = np.maximum(_uniform([-1] * 8, [1] * 8), 0)
    bounds = [0] * 8, [np.inf] * 8
    return _squares(lambda x: spectra @ x, truth, 0.02, [0.3] * 8, bounds)


def decays(folder: Folder) -> Batch:
    """A fast and a slow decay in seconds, on a background that may be zero."""
    times = np.geomspace(1e-4, 0.3, 50)

    def model(x: Array) -> Array:
        return x[0] * jnp.exp(-x[1] * times) + x[2] * jnp.exp(-x[3] * times) + x[4]

    truth = _uniform([300, 300, 300, 10, 0], [900, 900, 900, 40, 1])
    bounds = [0, 100, 0, 1, 0], [np.inf, 800, np.inf, 100, np.inf]
    return _squares(model, truth, 5.0, [500, 500, 500, 20, 10], bounds)


def variances(folder: Folder) -> Batch:
    """The likelihood of 30 studies' effects, whose spread beyond their errors is often zero."""
    rng = np.random.default_rng(0)
    errors, dose = rng.uniform(0.5, 1.5, 30), np.linspace(-1, 1, 30)

    def fun(x: Array, effects: Array) -> Array:
        variance = errors**2 + x[2]
        return jnp.sum(jnp.log(variance) + (effects - x[0] - x[1] * dose) ** 2 / variance) / 2

    rows = 1 + 0.2 * dose + np.hypot(errors, 0.3) * rng.normal(size=(LANES, 30))
    box = Box(np.array([-np.inf, 0, 0]), np.inf)
    return Batch(fun, np.array([0, 0.5, 1]), jnp.asarray(rows), box)


# In all but `peaks`, a bound holds in many of the lanes.
BATCHES = {builder.__name__: builder for builder in (peaks, doses, mixtures, decays, variances)}


class Squares(NamedTuple):
    """Minimise half the sum of the squares of ``residuals(x, *args)``, for a flat x."""

    residuals: Callable[..., Array]
    x0: Any
    args: tuple[Any, ...]
    box: Box | None = None
    is_batch: bool = False  # whether the last of `args` has a row for each of many problems
    goal: float | None = None  # the cost to reach, if that is not the minimum

    def cost(self, x: Array, *args: Any) -> Array:
        return jnp.sum(self.residuals(x, *args) ** 2) / 2


def peak_residuals(folder: Folder) -> Squares:
    """The batch `peaks`, by its residuals."""
    batch = peaks(folder)

    def residuals(x: Array, counts: Array) -> Array:
        return (spectrum(x) - counts) / jnp.sqrt(counts)

    return Squares(residuals, batch.x0, (batch.rows,), batch.box, is_batch=True)


def carbon(folder: Folder) -> Squares:
    """Weekly CO₂ at Mauna Loa against the raw year: a trend, and harmonics of a free period."""
    table = data.table("co2").dropna()
    years = (table.index.year + table.index.day_of_year / 365.25).to_numpy()

    def residuals(x: Array, years: Array, ppm: Array) -> Array:
        phase = 2 * jnp.pi * (years - 1980) / x[3]
        waves = jnp.stack([f(k * phase) for k in (1, 2) for f in (jnp.sin, jnp.cos)], 1)
        return x[0] + x[1] * jnp.exp(x[2] * (years - 1958)) + waves @ x[4:] - ppm

    x0 = np.array([280, 30, 0.02, 1.001, 1, 1, 0, 0])
    return Squares(residuals, x0, (years, table["co2"].to_numpy()))


def predators(folder: Folder) -> Squares:
    """The job ode-fit, by its residuals."""
    job = jobs.ode_fit(folder)
    return Squares(lambda x, seen: jnp.log(jobs.populations(x)) - seen, job.x0, job.args)


def poisson(folder: Folder) -> Squares:
    """A 2-20-20-1 network that solves a Poisson equation, to a mean squared residual of 1e-12."""
    rng = np.random.default_rng(0)
    shapes = (2, 20), (20, 20), (20, 1)
    x0, unravel = ravel_pytree(
        [(rng.normal(size=shape) * np.sqrt(2 / sum(shape)), np.zeros(shape[1])) for shape in shapes]
    )

    def u(x: Array, z: Array) -> Array:
        (*hidden, (weights, bias)), units = unravel(x), 2 * z - 1
        for w, b in hidden:
            units = jnp.tanh(units @ w + b)
        return 16 * jnp.prod(z * (1 - z)) * (units @ weights + bias)[0]

    def residual(x: Array, z: Array) -> Array:
        def along(axis: Any, f: Callable[[Array], Array]) -> Callable[[Array], Array]:
            return lambda z: jax.jvp(f, (z,), (axis,))[1]

        laplacian = sum(along(axis, along(axis, lambda z: u(x, z)))(z) for axis in np.eye(2))
        return laplacian + 5 * jnp.pi**2 * jnp.sin(2 * jnp.pi * z[0]) * jnp.sin(jnp.pi * z[1])

    points = np.random.default_rng(1).uniform(size=(600, 2))
    return Squares(jax.vmap(residual, (None, 0)), x0, (points,), goal=300e-12)


def intel(folder: Folder) -> Squares:
    """The Intel Research Lab's pose graph: 1,728 poses, the first fixed, and 2,512 links."""
    rows = [line.split() for line in data.path(folder, "intel.g2o").read_text().splitlines()]
    poses = np.array([row[2:] for row in rows if row[0] == "VERTEX_SE2"], float)
    links = np.array([row[1:] for row in rows if row[0] == "EDGE_SE2"], float)
    information = links[:, 5:][:, [[0, 1, 2], [1, 3, 4], [2, 4, 5]]]

    def residuals(x: Array, i: Array, j: Array, seen: Array, roots: Array) -> Array:
        every = jnp.concatenate([poses[:1], x.reshape(-1, 3)])
        (dx, dy, turn), c, s = (every[j] - every[i]).T, jnp.cos(every[i, 2]), jnp.sin(every[i, 2])
        error = jnp.stack([c * dx + s * dy, c * dy - s * dx, turn], 1) - seen
        error = error.at[:, 2].set(jnp.arctan2(jnp.sin(error[:, 2]), jnp.cos(error[:, 2])))
        return jnp.sum(roots * error[:, None], 2)

    roots = np.linalg.cholesky(information).transpose(0, 2, 1)
    args = *links[:, :2].T.astype(int), links[:, 2:5], roots
    return Squares(residuals, poses[1:].ravel(), args, goal=22.209)


def ladybug(folder: Folder) -> Squares:
    """Bundle adjustment of 49 cameras and 7,776 points from 31,843 sightings."""
    numbers = np.array(data.path(folder, "ladybug-49.txt").read_text().split(), float)
    cameras, _, count = numbers[:3].astype(int)
    sightings = numbers[3 : 3 + 4 * count].reshape(count, 4)

    def residuals(x: Array, camera: Array, point: Array, seen: Array) -> Array:
        c, p = x[: 9 * cameras].reshape(-1, 9)[camera], x[9 * cameras :].reshape(-1, 3)[point]
        angle = jnp.linalg.norm(c[:, :3], axis=1, keepdims=True)
        axis = c[:, :3] / angle
        along = axis * jnp.sum(axis * p, 1, keepdims=True)
        p = along + (p - along) * jnp.cos(angle) + jnp.cross(axis, p) * jnp.sin(angle) + c[:, 3:6]
        q = -p[:, :2] / p[:, 2:]
        r = jnp.sum(q * q, 1, keepdims=True)
        return c[:, 6:7] * (1 + c[:, 7:8] * r + c[:, 8:9] * r * r) * q - seen

    args = *sightings[:, :2].T.astype(int), sightings[:, 2:]
    return Squares(residuals, numbers[3 + 4 * count :], args, goal=13500.0)


SQUARES = {
    "small/peaks": peak_residuals,
    "small/carbon": carbon,
    "small/predators": predators,
    "large/poisson": poisson,
    "large/intel": intel,
    "large/ladybug": ladybug,
}
