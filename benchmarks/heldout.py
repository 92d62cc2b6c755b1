"""Jobs from other fields, which played no part in choosing the defaults. Never tune on these."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp, ndtr

from benchmarks.data import Folder
from benchmarks.problems import Builder, Case, make_case


def survival(folder: Folder) -> Case:
    """Cox's partial likelihood for 3,000 patients, with 25 raw covariates."""

    def loss(x: Array, features: Array, died: Array) -> Array:
        risks = features @ x
        return jnp.mean(died * (jax.lax.cumlogsumexp(risks) - risks))

    rng = np.random.default_rng(20)
    units = rng.choice([1.0, 10.0, 50.0], 25)
    features = (rng.normal(size=(3000, 25)) + 0.6 * rng.normal(size=(3000, 1))) * units
    times = rng.exponential(np.exp(-features @ (rng.normal(0, 0.2, 25) / units)))
    args = features[np.argsort(-times)], 1.0 * (rng.random(3000) < 0.7)
    return make_case(loss, np.zeros(25), args)


def pose_graph(folder: Folder) -> Case:
    """A robot's 150 poses on three laps, from odometry and loop closures."""

    def relative(poses: Any, i: Any, j: Any) -> Array:
        (dx, dy, turn), angle = (poses[j] - poses[i]).T, poses[i, 2]
        cos, sin = jnp.cos(angle), jnp.sin(angle)
        return jnp.stack([cos * dx + sin * dy, cos * dy - sin * dx, turn], axis=1)

    def loss(x: Array, i: Array, j: Array, seen: Array) -> Array:
        poses = x.reshape(-1, 3)
        errors = (relative(poses, i, j) - seen) * jnp.array([1.0, 1.0, 5.0])
        return jnp.sum(errors**2) + jnp.sum(poses[0] ** 2)

    rng, angle = np.random.default_rng(21), np.arange(150) * 2 * np.pi / 50
    truth = np.c_[8 * np.sin(angle), 8 - 8 * np.cos(angle), angle]
    closures = rng.choice(100, 40, replace=False)
    i, j = np.r_[np.arange(149), closures], np.r_[np.arange(1, 150), closures + 50]
    seen = relative(truth, i, j) + rng.normal(size=(len(i), 3)) * [0.05, 0.05, 0.01]
    x0 = truth + np.cumsum(rng.normal(size=truth.shape) * [0.05, 0.05, 0.01], axis=0)
    return make_case(loss, x0.ravel(), (i, j, seen))


def conductivity(folder: Folder) -> Case:
    """A rod's conductivity at 64 points, from temperatures over 150 time steps."""

    def simulate(x: Array) -> Array:
        def step(heat: Array, time: Array) -> tuple[Array, Array]:
            ends = jnp.sin(time * jnp.array([0.11, 0.07]))
            flux = 0.45 * jax.nn.sigmoid(x) * jnp.diff(jnp.r_[ends[:1], heat, ends[1:]])
            return heat + jnp.diff(flux), heat[::4]

        return jax.lax.scan(step, jnp.sin(0.4 * jnp.arange(63.0)), jnp.arange(150.0))[1]

    def loss(x: Array, seen: Array) -> Array:
        return jnp.sum((simulate(x) - seen) ** 2) + 0.01 * jnp.sum(jnp.diff(x) ** 2)

    seen = simulate(jnp.sin(0.15 * jnp.arange(64.0)))
    seen += np.random.default_rng(22).normal(0, 0.01, seen.shape)
    return make_case(loss, np.zeros(64), (seen,))


def tagging(folder: Folder) -> Case:
    """A linear-chain random field with 6 tags and 800 words, on 300 sentences."""

    def loss(params: dict[str, Array], words: Array, tags: Array) -> Array:
        scores, moves = params["words"][words], params["moves"]

        def step(forward: Array, score: Array) -> tuple[Array, None]:
            return logsumexp(forward[:, :, None] + moves, axis=1) + score, None

        total = logsumexp(jax.lax.scan(step, scores[0], scores[1:])[0], axis=1).sum()
        gold = params["words"][words, tags].sum() + moves[tags[:-1], tags[1:]].sum()
        return total - gold + (jnp.sum(params["words"] ** 2) + jnp.sum(moves**2)) / 2

    rng, weights = np.random.default_rng(23), 1 / np.arange(1, 801)
    words = rng.choice(800, (15, 300), p=weights / weights.sum())
    likes, moves = 1.5 * rng.normal(size=(800, 6)), rng.normal(size=(6, 6))
    tags = np.zeros_like(words)
    for place in range(15):
        scores = likes[words[place]] + moves[tags[place - 1]] + rng.gumbel(size=(300, 6))
        tags[place] = scores.argmax(axis=1)
    x0 = {"words": np.zeros((800, 6)), "moves": np.zeros((6, 6))}
    return make_case(loss, x0, (words, tags))


def option_prices(folder: Folder) -> Case:
    """A mixture of three lognormals for each of 5 expiries, fitted to call prices."""
    strikes, years = np.linspace(70, 130, 31), np.array([0.1, 0.25, 0.5, 1, 2])

    def prices(x: Array) -> Array:
        logits, shifts, log_vols = x.reshape(3, 5, 3, 1)
        spread = jnp.exp(log_vols) * years[:, None, None] ** 0.5
        forward = 100 * jnp.exp(shifts)
        upper = jnp.log(forward / strikes) / spread + spread / 2
        calls = forward * ndtr(upper) - strikes * ndtr(upper - spread)
        return jnp.sum(jax.nn.softmax(logits, axis=1) * calls, axis=1)

    def loss(x: Array, seen: Array, guess: Array) -> Array:
        return jnp.sum((prices(x) - seen) ** 2) + 0.01 * jnp.sum((x - guess) ** 2)

    rng = np.random.default_rng(24)
    x0 = np.r_[np.zeros(15), np.tile([-0.05, 0, 0.05], 5), np.tile(np.log([0.35, 0.2, 0.12]), 5)]
    truth = x0 + rng.normal(size=45) * np.repeat([0.5, 0.02, 0.2], 15)
    seen = prices(jnp.asarray(truth)) + rng.normal(0, 0.02, (5, 31))
    return make_case(loss, x0, (seen, x0))


def power_grid(folder: Folder) -> Case:
    """The voltages and phases of 120 buses, from noisy flows on 180 lines."""

    def flows(x: Array, i: Array, j: Array, admittance: Array) -> Array:
        size, phase = x.reshape(2, -1)
        gap, both = phase[i] - phase[j], size[i] * size[j]
        return admittance * jnp.stack([both * jnp.sin(gap), size[i] ** 2 - both * jnp.cos(gap)])

    def loss(x: Array, i: Array, j: Array, admittance: Array, seen: Array, sizes: Array) -> Array:
        errors = flows(x, i, j, admittance) - seen
        return jnp.sum(errors**2) + 4 * jnp.sum((x[:120:4] - sizes) ** 2) + x[120] ** 2

    rng = np.random.default_rng(25)
    i = np.r_[np.arange(1, 120), rng.integers(10, 120, 61)]
    j, admittance = np.maximum(i - rng.integers(1, 10, 180), 0), rng.lognormal(2, 0.7, 180)
    truth = np.r_[rng.normal(1, 0.02, 120), np.cumsum(rng.normal(0, 0.02, 120))]
    seen = flows(truth, i, j, admittance) + rng.normal(0, 0.01, (2, 180))
    args = i, j, admittance, seen, truth[:120:4] + rng.normal(0, 0.005, 30)
    return make_case(loss, np.repeat([1.0, 0.0], 120), args)


def quantum_circuit(folder: Folder) -> Case:
    """The ground energy of 8 Ising spins in a transverse field, by 3 layers of rotations."""
    spins = 1.0 - 2 * (np.arange(256)[:, None] >> np.arange(8) & 1)
    flips, bonds = np.arange(256) ^ 1 << np.arange(8)[:, None], spins[:, 1:] * spins[:, :-1]

    def loss(x: Array, field: Array) -> Array:
        def rotate(state: Array, gate: tuple[Array, Array]) -> tuple[Array, None]:
            return jnp.cos(gate[0]) * state + 1j * jnp.sin(gate[0]) * state[gate[1]], None

        def layer(state: Array, angles: Array) -> tuple[Array, None]:
            state *= jnp.exp(1j * (bonds @ angles[8:]))
            return jax.lax.scan(rotate, state, (angles[:8], flips))[0], None

        state = jax.lax.scan(layer, jnp.full(256, 1 / 16 + 0j), x.reshape(3, 15))[0]
        image = bonds.sum(axis=1) * state + field @ state[flips]
        return -jnp.vdot(state, image).real

    rng = np.random.default_rng(26)
    return make_case(loss, rng.uniform(0, 0.3, 45), (np.ones(8),))


def registration(folder: Folder) -> Case:
    """A smooth 32 × 32 field of displacements that takes one image of blobs to another."""
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 32)] * 2), axis=-1)

    def image(points: Any, centres: Any) -> Array:
        return jnp.sum(jnp.exp(-60 * jnp.sum((points[:, :, None] - centres) ** 2, -1)), -1)

    def loss(shift: Array, centres: Array, target: Array) -> Array:
        bending = sum(jnp.sum(jnp.diff(shift, axis=axis) ** 2) for axis in (0, 1))
        return jnp.sum((image(grid + shift, centres) - target) ** 2) + 10 * bending

    centres = np.random.default_rng(27).uniform(0.1, 0.9, (12, 2))
    target = image(grid + 0.03 * np.sin(5 * grid[..., ::-1]), centres)
    return make_case(loss, 0 * grid, (centres, target))


HELDOUT: dict[str, Builder] = {
    builder.__name__.replace("_", "-"): builder
    for builder in (
        survival,
        pose_graph,
        conductivity,
        tagging,
        option_prices,
        power_grid,
        quantum_circuit,
        registration,
    )
}
