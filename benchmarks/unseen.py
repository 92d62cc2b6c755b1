"""Smooth problems that played no part in choosing the defaults. Never tune on these."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from benchmarks.data import Folder
from benchmarks.problems import Builder, Case, least_squares_loss, make_case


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


UNSEEN: dict[str, Builder] = {
    "phase-retrieval": phase_retrieval,
    "denoising": denoising,
    "autoregression": autoregression,
    "rankings": rankings,
}
