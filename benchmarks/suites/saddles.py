"""Symmetric starts, which lead a gradient method to a saddle; and what `escape_saddles` costs."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.typing import DTypeLike
from sklearn.datasets import load_diabetes, load_iris

from benchmarks import judge, peers, problems, report
from benchmarks.data import Folder
from benchmarks.options import Options
from benchmarks.problems import Case

TOL, PLAIN = 1e-6, "jaxspec-off"
NOTES = (
    f"Float64, until |∇f| ≤ {TOL:g}. jaxspec has `escape_saddles=True`, and {PLAIN} does not. "
    "trust-exact gets a jitted dense Hessian, and trust-krylov a jitted product. A cell gives the "
    "best warm time in ms, and the final value. `†` marks an end at a saddle: NumPy finds an "
    "eigenvalue below −1e-3 in the dense Hessian. `>` marks a run that missed the tolerance. The "
    "second table has random starts, and gives the times with the option over those without."
)


def _case(name: str, fun: problems.Objective, x0: object, args: tuple, dtype: DTypeLike) -> Case:
    return problems.make_case(name, fun, x0, args, dtype)._replace(tol=TOL)


def _factorization(value: float, folder: Folder, dtype: DTypeLike) -> Case:
    case = problems.factorization(40, 5, folder, dtype)
    x0 = jax.tree.map(lambda leaf: jnp.full_like(leaf, value), case.x0)
    return case._replace(name=f"factorization from {value:g}", x0=x0, tol=TOL)


def _mixture(folder: Folder, dtype: DTypeLike) -> Case:
    def loss(means: jax.Array, points: jax.Array) -> jax.Array:
        distances = jnp.sum((points[:, None] - means) ** 2, axis=-1)
        return -jnp.mean(jax.nn.logsumexp(-distances / (2 * 0.4**2), axis=1))

    return _case("mixture, equal means", loss, np.zeros((3, 4)), (load_iris().data,), dtype)


def _network(folder: Folder, dtype: DTypeLike) -> Case:
    def loss(layers: problems.Params, inputs: jax.Array, targets: jax.Array) -> jax.Array:
        errors = problems.perceptron(layers, inputs)[:, 0] - targets
        return jnp.mean(errors**2) + 1e-3 * problems.squared_norm(layers)

    data = tuple((x - x.mean(0)) / x.std(0) for x in load_diabetes(return_X_y=True))
    layers = problems.random_layers(np.random.default_rng(0), [10, 8, 1], 1.0)
    x0 = jax.tree.map(lambda leaf: np.full_like(leaf, 0.1), layers)
    return _case("network, equal weights", loss, x0, data, dtype)


def _phase_retrieval(folder: Folder, dtype: DTypeLike) -> Case:
    case = problems.phase_retrieval(folder, dtype)
    return case._replace(name="phase retrieval from 0", x0=jnp.zeros_like(case.x0), tol=TOL)


def _shallow(folder: Folder, dtype: DTypeLike) -> Case:
    def loss(x: jax.Array, matrix: jax.Array) -> jax.Array:
        return x @ matrix @ x / 2 + (x @ x) ** 2 / 4

    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(500, 500)))[0]
    matrix = (rotation * np.r_[-0.4, np.geomspace(1, 1e4, 499)]) @ rotation.T
    return _case("−0.4 beside 1e4", loss, np.zeros(500), (matrix,), dtype)


SYMMETRIC = {
    "factorization-zero": partial(_factorization, 0.0),
    "factorization-equal": partial(_factorization, 0.1),
    "mixture-equal": _mixture,
    "network-equal": _network,
    "phase-retrieval-zero": _phase_retrieval,
    "shallow": _shallow,
}
ORDINARY = {
    name: problems.PROBLEMS[name]
    for name in ["mushrooms", "factorization-400", "spiked-quadratic", "mnist-softmax"]
}
SOLVERS = {
    peers.OURS: peers.jitted(peers.jaxspec_minimize, escape_saddles=True),
    PLAIN: peers.jitted(peers.jaxspec_minimize),
    "trust-exact": peers.scipy_trust_exact,
    "trust-krylov": partial(peers.scipy_trust, method="trust-krylov"),
    peers.OPTAX: peers.jitted(peers.optax_lbfgs),
}


def _symmetric_line(case: Case, solvers: dict[str, peers.Solver]) -> list[str]:
    flat, check, saddles = peers.FlatObjective(case), judge.checker(case), []

    def check_curvature(params: problems.Params) -> tuple[float, float]:
        saddles.append(np.linalg.eigvalsh(flat.hessian(ravel_pytree(params)[0]))[0] < -1e-3)
        return check(params)

    row = judge.measure(case, solvers, check_curvature)
    return [case.name] + [
        f"{'>' * (not run.reached)}{report.number(1e3 * run.seconds)} ({run.value:.4g}){' †' * bad}"
        for run, bad in zip(row.values(), map(bool, saddles), strict=True)
    ]


def _cost_line(case: Case) -> list[object]:
    on, off = judge.measure(case, {name: SOLVERS[name] for name in (peers.OURS, PLAIN)}).values()
    ratios = on.seconds / off.seconds, on.compile_seconds / off.compile_seconds
    return [
        case.name,
        off.grads,
        on.grads - off.grads,
        on.hvps - off.hvps,
        *map(report.number, ratios),
    ]


def run(options: Options) -> None:
    solvers = options.chosen(SOLVERS)
    lines = [_symmetric_line(case, solvers) for case in options.build(SYMMETRIC)]
    header = ["problem", "gradients", "more gradients", "more products", "run time", "compile time"]
    costs = report.table(header, map(_cost_line, options.build(ORDINARY)))
    report.publish(options, "saddles", NOTES, report.table(["start", *solvers], lines), costs)
