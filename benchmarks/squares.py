"""Six least-squares problems, from a batch of small fits to bundle adjustment."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import DTypeLike

from benchmarks import data, fits, jobs
from benchmarks.data import Folder
from benchmarks.terms import Box


class Squares(NamedTuple):
    """Minimise half the sum of the squares of ``residuals(x, *args)``, for a flat x."""

    name: str
    residuals: Callable[..., Array]
    x0: Any
    args: tuple[Any, ...]
    box: Box | None = None
    is_batch: bool = False  # whether the last of `args` has a row for each of many problems
    goal: float | None = None  # the cost to reach, if that is not the minimum

    def cost(self, x: Array, *args: Any) -> Array:
        return jnp.sum(self.residuals(x, *args) ** 2) / 2


def peaks(folder: Folder, dtype: DTypeLike) -> Squares:
    """The spectra of the `fits` suite."""
    batch = fits.peaks(folder, dtype)

    def residuals(x: Array, counts: Array) -> Array:
        return (fits.spectrum(x) - counts) / jnp.sqrt(counts)

    return Squares("peaks", residuals, batch.x0, (batch.rows,), batch.box, is_batch=True)


def carbon(folder: Folder, dtype: DTypeLike) -> Squares:
    """Weekly CO₂ at Mauna Loa against the raw year: a trend, and harmonics of a free period."""
    table = data.table("co2").dropna()
    years = (table.index.year + table.index.day_of_year / 365.25).to_numpy()

    def residuals(x: Array, years: Array, ppm: Array) -> Array:
        phase = 2 * jnp.pi * (years - 1980) / x[3]
        waves = jnp.stack([f(k * phase) for k in (1, 2) for f in (jnp.sin, jnp.cos)], 1)
        return x[0] + x[1] * jnp.exp(x[2] * (years - 1958)) + waves @ x[4:] - ppm

    x0 = np.array([280, 30, 0.02, 1.001, 1, 1, 0, 0])
    return Squares("carbon", residuals, x0, (years, table["co2"].to_numpy()))


def predators(folder: Folder, dtype: DTypeLike) -> Squares:
    """The job ode-fit, by its residuals."""
    job = jobs.ode_fit(folder, dtype)
    return Squares(
        "predators", lambda x, seen: jnp.log(jobs.populations(x)) - seen, job.x0, job.args
    )


def poisson(folder: Folder, dtype: DTypeLike) -> Squares:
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
    return Squares("poisson", jax.vmap(residual, (None, 0)), x0, (points,), goal=300e-12)


def intel(folder: Folder, dtype: DTypeLike) -> Squares:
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
    return Squares("intel", residuals, poses[1:].ravel(), args, goal=22.209)


def ladybug(folder: Folder, dtype: DTypeLike) -> Squares:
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
    return Squares("ladybug", residuals, numbers[3 + 4 * count :], args, goal=13500.0)


BUILDERS = {each.__name__: each for each in (peaks, carbon, predators, poisson, intel, ladybug)}
