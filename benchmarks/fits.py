"""Batches of small fits with bounds. In all but `peaks`, a bound holds in many of the lanes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from benchmarks.data import Folder
from benchmarks.problems import Objective
from benchmarks.terms import Box

LANES = 2000


class Batch(NamedTuple):
    """Minimise ``fun(x, row)`` from ``x0`` within the box, for each row of the data."""

    name: str
    fun: Objective
    x0: np.ndarray
    rows: Array
    box: Box


def _squares(
    name: str,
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
    return Batch(name, fun, np.array(x0, float), rows, Box(*np.array(bounds, float)))


def _uniform(low: list[float], high: list[float]) -> np.ndarray:
    return np.random.default_rng(0).uniform(low, high, (LANES, len(low)))


def spectrum(x: Array) -> Array:
    """Return 80 channels of a Gaussian line on a sloping background, in raw units."""
    nm = np.linspace(640, 670, 80)
    return x[0] * jnp.exp(-(((nm - x[1]) / x[2]) ** 2) / 2) + x[3] + x[4] * nm


def peaks(folder: Folder, dtype: DTypeLike) -> Batch:
    """Such spectra, as counts."""
    rng = np.random.default_rng(0)

    def fun(x: Array, counts: Array) -> Array:
        return jnp.sum((spectrum(x) - counts) ** 2 / counts) / 2

    truth = rng.uniform([500, 653, 1, 200, 0], [5000, 657, 3, 300, 0.5], (LANES, 5))
    counts = jnp.asarray(rng.poisson(jax.vmap(spectrum)(truth)), float)
    box = Box(
        np.array([0, 640, 0.1, -np.inf, -np.inf]), np.array([np.inf, 670, 10, np.inf, np.inf])
    )
    return Batch("peaks", fun, np.array([1000.0, 655, 2, 100, 0]), counts, box)


def doses(folder: Folder, dtype: DTypeLike) -> Batch:
    """Dose-response curves in percent, whose floor and ceiling are often truly 0 and 100."""
    logs = np.linspace(-9, -4, 24)

    def model(x: Array) -> Array:
        return x[0] + (x[1] - x[0]) * jax.nn.sigmoid(np.log(10) * x[3] * (logs - x[2]))

    truth = _uniform([-1, 98, -7.5, 0.8], [2, 101, -5.5, 2])
    bounds = [0, 0, -10, 0.3], [100, 100, -3, 1.8]
    return _squares("doses", model, truth, 3.0, [10, 90, -6.5, 1], bounds)


def mixtures(folder: Folder, dtype: DTypeLike) -> Batch:
    """The amounts of eight overlapping spectra, of which about half are absent."""
    channels = np.linspace(0, 1, 60)
    spectra = np.exp(-(((channels[:, None] - np.linspace(0.1, 0.9, 8)) / 0.15) ** 2))
    truth = np.maximum(_uniform([-1] * 8, [1] * 8), 0)
    bounds = [0] * 8, [np.inf] * 8
    return _squares("mixtures", lambda x: spectra @ x, truth, 0.02, [0.3] * 8, bounds)


def decays(folder: Folder, dtype: DTypeLike) -> Batch:
    """A fast and a slow decay in seconds, on a background that may be zero."""
    times = np.geomspace(1e-4, 0.3, 50)

    def model(x: Array) -> Array:
        return x[0] * jnp.exp(-x[1] * times) + x[2] * jnp.exp(-x[3] * times) + x[4]

    truth = _uniform([300, 300, 300, 10, 0], [900, 900, 900, 40, 1])
    bounds = [0, 100, 0, 1, 0], [np.inf, 800, np.inf, 100, np.inf]
    return _squares("decays", model, truth, 5.0, [500, 500, 500, 20, 10], bounds)


def variances(folder: Folder, dtype: DTypeLike) -> Batch:
    """The likelihood of 30 studies' effects, whose spread beyond their errors is often zero."""
    rng = np.random.default_rng(0)
    errors, dose = rng.uniform(0.5, 1.5, 30), np.linspace(-1, 1, 30)

    def fun(x: Array, effects: Array) -> Array:
        variance = errors**2 + x[2]
        return jnp.sum(jnp.log(variance) + (effects - x[0] - x[1] * dose) ** 2 / variance) / 2

    rows = 1 + 0.2 * dose + np.hypot(errors, 0.3) * rng.normal(size=(LANES, 30))
    box = Box(np.array([-np.inf, 0, 0]), np.inf)
    return Batch("variances", fun, np.array([0, 0.5, 1]), jnp.asarray(rows), box)


BATCHES = {builder.__name__: builder for builder in (peaks, doses, mixtures, decays, variances)}
