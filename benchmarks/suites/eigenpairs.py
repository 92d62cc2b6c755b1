"""The top eigenpairs of the MNIST network's Hessian, against ARPACK and LOBPCG."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.experimental.sparse.linalg import lobpcg_standard
from jax.flatten_util import ravel_pytree
from scipy.sparse.linalg import LinearOperator, eigsh

import jaxspec
from benchmarks import peers, problems, report
from benchmarks.options import Options
from benchmarks.problems import Case
from benchmarks.timing import best_times, time_once

RANK, TOL, TRAINING_STEPS = 10, 1e-6, 100
NOTES = (
    f"The {RANK} largest eigenpairs in float64, each to |Hv − λv| ≤ {TOL:g}·|λ|, at the start and "
    f"after {TRAINING_STEPS} steps of optax.lbfgs. Times are the best of up to 5 warm calls. The "
    "residual is the largest of these ratios, recomputed off the clock. `eigsh` calls a jitted "
    "forward-over-reverse product, with one BLAS thread. `eigsh-linearized` and `lobpcg` linearize "
    "the gradient once, on the clock, as jaxspec does. Above a ratio of 1, jaxspec is faster."
)

# A call returns the values, the vectors as rows or as a block of params, and the products made.
Call = Callable[[], tuple[Any, Any, Any]]


def _gradient(case: Case) -> Callable[..., jax.Array]:
    unravel = ravel_pytree(case.x0)[1]
    return jax.grad(lambda x, args: case.fun(unravel(x), *args))


def _product(case: Case) -> Callable[..., jax.Array]:
    gradient = _gradient(case)
    return jax.jit(lambda x, args, v: jax.jvp(lambda x: gradient(x, args), (x,), (v,))[1])


def _jaxspec(case: Case) -> Call:
    def call() -> tuple[Any, Any, Any]:
        pairs = jaxspec.top_eigenpairs(case.fun, case.x0, RANK, case.args, tol=TOL)
        return jax.block_until_ready((pairs.values, pairs.vectors, pairs.num_hvps))

    return call


def _eigsh(case: Case, *, linearized: bool) -> Call:
    x, gradient, product = ravel_pytree(case.x0)[0], _gradient(case), _product(case)
    linearize = jax.jit(lambda x, args: jax.linearize(lambda x: gradient(x, args), x)[1])
    apply = jax.jit(lambda linear, v: linear(v))
    start = np.random.default_rng(0).normal(size=x.size)

    def call() -> tuple[Any, Any, Any]:
        multiply = (
            partial(apply, linearize(x, case.args))
            if linearized
            else partial(product, x, case.args)
        )
        count = 0

        def matvec(v: np.ndarray) -> np.ndarray:
            nonlocal count
            count += 1
            return np.asarray(multiply(v))

        operator = LinearOperator((x.size, x.size), matvec, dtype=x.dtype)
        with peers.one_blas_thread():
            values, columns = eigsh(operator, RANK, which="LA", tol=TOL, v0=start)
        return values, columns.T, count

    return call


def _lobpcg(case: Case) -> Call:
    x, gradient = ravel_pytree(case.x0)[0], _gradient(case)
    start = jax.random.normal(jax.random.key(0), (x.size, RANK), x.dtype)

    @jax.jit
    def solve(x: jax.Array, args: Any, start: jax.Array) -> tuple[Any, Any, Any]:
        product = jax.vmap(jax.linearize(lambda x: gradient(x, args), x)[1], 1, 1)
        # It stops at |Hv − λv| < tol · 10n · (λ + |Hv|), and multiplies four blocks a step.
        values, columns, steps = lobpcg_standard(product, start, 1000, TOL / (20 * x.size))
        return values, columns.T, RANK * (1 + 4 * steps)

    return lambda: jax.block_until_ready(solve(x, case.args, start))


SOLVERS: dict[str, Callable[[Case], Call]] = {
    peers.OURS: _jaxspec,
    "eigsh": partial(_eigsh, linearized=False),
    "eigsh-linearized": partial(_eigsh, linearized=True),
    "lobpcg": _lobpcg,
}


def _trained(folder: Any, dtype: Any) -> Case:
    case = problems.mnist_network(folder, dtype)
    end = peers.jitted(peers.optax_lbfgs, max_steps=TRAINING_STEPS)(case)()
    return case._replace(name="mnist-network-trained", x0=end.params)


PROBLEMS = {"mnist-network": problems.mnist_network, "mnist-network-trained": _trained}


def _residual(case: Case, values: Any, vectors: Any) -> float:
    x, rows = ravel_pytree(case.x0)[0], jax.vmap(lambda v: ravel_pytree(v)[0])(vectors)
    errors = jax.vmap(partial(_product(case), x, case.args))(rows) - values[:, None] * rows
    return float(np.max(np.linalg.norm(errors, axis=1) / np.abs(values)))


def run(options: Options) -> None:
    solvers, lines = options.chosen(SOLVERS), []
    for case in options.build(PROBLEMS):
        calls = {name: solver(case) for name, solver in solvers.items()}
        first = {name: time_once(call).seconds for name, call in calls.items()}
        best = best_times(calls, budget=3.0, max_repeats=5)
        for name, (seconds, (values, vectors, count)) in best.items():
            ours = best.get(peers.OURS)
            ratio = report.number(seconds / ours.seconds) if ours else report.ABSENT
            times = [report.number(1e3 * seconds), ratio, report.number(first[name])]
            answer = [f"{_residual(case, values, vectors):.1e}", f"{np.sum(values):.9g}"]
            lines.append([case.name, name, *times, int(count), *answer])
    header = ["problem", "solver", "time (ms)", "ratio", "first call (s)", "products"]
    table = report.table([*header, "residual", "sum of values"], lines)
    report.publish(options, "eigenpairs", NOTES, table)
