"""`inverse_hessian_product` against JAX's conjugate gradients, on spiked and flat spectra."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxspec
from benchmarks import peers, problems, report
from benchmarks.options import Options
from benchmarks.timing import best_times

NOTES = (
    "H⁻¹b for a random b in float64, as the best of the warm calls under `jit`. `cg` is "
    "`jax.scipy.sparse.linalg.cg` on the linearized gradient, to jaxspec's relative residual of "
    "1e-10, and `cg-default` stops at its own 1e-5. The error is relative to NumPy's answer. Above "
    "a ratio of 1, jaxspec is faster."
)


class System(NamedTuple):
    name: str
    fun: problems.Objective
    args: tuple[Any, ...]
    rhs: np.ndarray
    solution: np.ndarray


def _dense(name: str, size: int, spikes: np.ndarray, *_: Any) -> System:
    """A rotated quadratic whose other eigenvalues run from 10 to 1."""
    rng = np.random.default_rng(0)
    rotation, rhs = np.linalg.qr(rng.normal(size=(size, size)))[0], rng.normal(size=size)
    values = np.r_[spikes, np.linspace(10, 1, size - len(spikes))]
    args = (rotation * values) @ rotation.T, np.zeros(size)
    return System(name, problems.quadratic_loss, args, rhs, rotation @ (rhs @ rotation / values))


def _low_rank_loss(x: jax.Array, rest: jax.Array, rows: jax.Array, spikes: jax.Array) -> jax.Array:
    return (jnp.sum(rest * x**2) + jnp.sum(spikes * (rows @ x) ** 2)) / 2


def _low_rank(name: str, size: int, spikes: np.ndarray, *_: Any) -> System:
    """A diagonal from 1 to 10, plus ten dense directions."""
    rng, rest = np.random.default_rng(0), np.linspace(1, 10, size)
    rows, rhs = np.linalg.qr(rng.normal(size=(size, 10)))[0].T.copy(), rng.normal(size=size)
    core = np.diag(1 / spikes) + (rows / rest) @ rows.T
    solution = (rhs - np.linalg.solve(core, rows @ (rhs / rest)) @ rows) / rest
    return System(name, _low_rank_loss, (rest, rows, spikes), rhs, solution)


def _regression(name: str, size: int, spikes: np.ndarray, *_: Any) -> System:
    """Least squares on 8 rows a feature: unit noise, plus common factors of these variances."""
    rng, rows = np.random.default_rng(0), 8 * size
    loadings = np.sqrt(spikes / size)[:, None] * rng.normal(size=(len(spikes), size))
    features = rng.normal(size=(rows, size)) + rng.normal(size=(rows, len(spikes))) @ loadings
    rhs = rng.normal(size=size)

    def loss(x: jax.Array, features: jax.Array) -> jax.Array:
        return jnp.mean((features @ x) ** 2) / 2

    return System(name, loss, (features,), rhs, np.linalg.solve(features.T @ features / rows, rhs))


_TWENTY, _TEN, _NONE = np.geomspace(1e6, 1e2, 20), np.geomspace(1e8, 1e2, 10), np.zeros(0)
SYSTEMS = {
    name: partial(build, name, size, spikes)
    for name, build, size, spikes in [
        ("spiked-dense-1000", _dense, 1000, _TWENTY),
        ("spiked-regression-1000", _regression, 1000, _TWENTY),
        ("spiked-200000", _low_rank, 200_000, _TEN),
        ("flat-dense-1000", _dense, 1000, _NONE),
        ("flat-regression-1000", _regression, 1000, _NONE),
        ("flat-200000", _low_rank, 200_000, np.ones(10)),
    ]
}


def _cg(fun: problems.Objective, x: Any, rhs: Any, args: Any, **settings: float) -> jax.Array:
    product = jax.linearize(lambda x: jax.grad(fun)(x, *args), x)[1]
    return jax.scipy.sparse.linalg.cg(product, rhs, **settings)[0]


SOLVERS: dict[str, Callable[..., jax.Array]] = {
    peers.OURS: jaxspec.inverse_hessian_product,
    "cg": partial(_cg, tol=1e-10),
    "cg-default": _cg,
}


def _call(solver: Callable[..., jax.Array], system: System) -> Callable[[], jax.Array]:
    inputs = jax.device_put((0 * system.rhs, system.rhs, system.args))
    program = jax.jit(partial(solver, system.fun)).lower(*inputs).compile()
    return lambda: program(*inputs).block_until_ready()


def run(options: Options) -> None:
    solvers, lines = options.chosen(SOLVERS), []
    for system in options.build(SYSTEMS):
        best = best_times({name: _call(solvers[name], system) for name in solvers}, budget=2.0)
        ours, line = best.get(peers.OURS), [system.name]
        for seconds, found in best.values():
            error = np.linalg.norm(found - system.solution) / np.linalg.norm(system.solution)
            line.append(f"{report.number(1e3 * seconds)} ({error:.0e})")
        ratio = best["cg"].seconds / ours.seconds if ours and "cg" in best else None
        lines.append([*line, report.ABSENT if ratio is None else report.number(ratio)])
    header = ["system", *(f"{name}, ms (error)" for name in solvers), "ratio to cg"]
    report.publish(options, "inverse", NOTES, report.table(header, lines))
