"""`python -m jaxspec`: both solvers beside gradient descent and `optax.lbfgs`, on two problems."""

import argparse
import functools
import importlib.util
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxspec
from jaxspec.problems import Problem

_TOL = 1e-6
_LANES = 10

# A method returns the gradient norm before each step and after the last, padded with NaN.
_Method = Callable[..., jax.Array]


class _Run(NamedTuple):
    norms: np.ndarray  # one row a problem
    seconds: float
    compile_seconds: float


def _ours(make: Callable[..., jaxspec.Solver], **options: Any) -> _Method:
    def method(problem: Problem, max_steps: int) -> jax.Array:
        solver = make(problem.fun, **options)
        result = jaxspec.solve(
            solver, problem.x0, problem.args, tol=_TOL, max_steps=max_steps, history=True
        )
        assert result.history is not None
        return result.history.grad_norm

    return method


def _optax_lbfgs(problem: Problem, max_steps: int) -> jax.Array:
    def loss(params: Any) -> jax.Array:
        return problem.fun(params, *problem.args)

    tx, value_and_grad = optax.lbfgs(), optax.value_and_grad_from_state(loss)

    def step(carry: Any) -> Any:
        params, state, norms, count = carry
        value, grad = value_and_grad(params, state=state)
        updates, state = tx.update(grad, state, params, value=value, grad=grad, value_fn=loss)
        norms = norms.at[count + 1].set(optax.tree.norm(optax.tree.get(state, "grad")))
        return optax.apply_updates(params, updates), state, norms, count + 1

    norms = jnp.full(max_steps + 1, jnp.nan).at[0].set(optax.tree.norm(jax.grad(loss)(problem.x0)))
    start = problem.x0, tx.init(problem.x0), norms, 0
    return jax.lax.while_loop(lambda c: (c[3] < max_steps) & (c[2][c[3]] > _TOL), step, start)[2]


def _compare(title: str, problem: Problem, rank: int, max_steps: int, *, batched: bool) -> Any:
    methods = {
        "gradient descent": _ours(jaxspec.spectral_gd, rank=0),
        f"spectral_gd, rank {rank}": _ours(jaxspec.spectral_gd, rank=rank),
        "spectral_lbfgs": _ours(jaxspec.spectral_lbfgs),
        "optax.lbfgs": _optax_lbfgs,
    }
    print(f"\n{title}, until |∇f| ≤ {_TOL:g} or {max_steps} steps")
    print(f"{'':22}{'solved':>8}{'steps':>7}{'|∇f|':>10}{'time (ms)':>11}{'compile (s)':>13}")
    runs = {}
    for name, method in methods.items():
        solve = functools.partial(method, max_steps=max_steps)
        runs[name] = run = _measure(jax.vmap(solve) if batched else solve, problem)
        steps = np.sum(~np.isnan(run.norms), axis=1) - 1
        last = run.norms[np.arange(len(steps)), steps]
        solved = f"{np.sum(last <= _TOL)}/{len(last)}"
        print(
            f"{name:22}{solved:>8}{steps.max():>7}{last.max():>10.1e}"
            f"{1e3 * run.seconds:>11.1f}{run.compile_seconds:>13.1f}",
            flush=True,
        )
    return title, runs


def _measure(solve: Callable[[Problem], jax.Array], problem: Problem) -> _Run:
    start = time.perf_counter()
    program = jax.jit(solve).lower(problem).compile()
    compile_seconds = time.perf_counter() - start
    times: list[float] = []
    while len(times) < 5 and sum(times) < 0.5:
        start = time.perf_counter()
        norms = np.asarray(program(problem))
        times.append(time.perf_counter() - start)
    return _Run(np.atleast_2d(norms), min(times), compile_seconds)


def _factorizations(max_steps: int) -> Any:
    make = functools.partial(
        jaxspec.problems.random_matrix_factorization, rows=150, columns=150, rank=10
    )
    batch = jax.vmap(make)(jax.random.split(jax.random.key(0), _LANES))
    title = f"{_LANES} matrix factorizations, n = 3000, in one jit(vmap)"
    return _compare(title, batch, 3, max_steps, batched=True)


def _logistic_regression(max_steps: int) -> Any:
    from sklearn.datasets import load_breast_cancer

    problem = jaxspec.problems.logistic_regression(*load_breast_cancer(return_X_y=True))
    title = "Logistic regression, unscaled breast cancer data, n = 30"
    return _compare(title, problem, 20, max_steps, batched=False)


def _save_plot(panels: list[tuple[str, dict[str, _Run]]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6 * len(panels), 4.2), layout="constrained")
    for ax, (title, runs) in zip(
        figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True
    ):
        for index, (name, run) in enumerate(runs.items()):
            ax.semilogy(run.norms.T, color=f"C{index}", linewidth=0.9)[0].set_label(name)
        ax.set(title=title, xlabel="steps", ylabel="gradient norm")
        ax.legend()
    figure.savefig(path, dpi=120)
    print(f"\nSaved {path}")


def _installed(module: str, package: str, purpose: str) -> bool:
    if importlib.util.find_spec(module) is None:
        print(f"\nSkipped {purpose}. It needs: pip install {package}")
        return False
    return True


def _main() -> None:
    parser = argparse.ArgumentParser(prog="python -m jaxspec", description=__doc__)
    add = parser.add_argument
    add("--plot", type=Path, default=Path("convergence.png"), help="default: %(default)s")
    add("--max-steps", type=int, default=1000, help="for each solver (default: %(default)s)")
    options = parser.parse_args()
    if options.max_steps < 0:
        parser.error(f"--max-steps must be at least 0, got {options.max_steps}")
    if not options.plot.parent.is_dir() or options.plot.is_dir():
        parser.error(f"--plot must name a file in a folder that exists, got {options.plot}")

    print("Float64. For a batch, steps and |∇f| are the largest. Times leave out compilation.")
    with jax.enable_x64(True):
        panels = [_factorizations(options.max_steps)]
        if _installed("sklearn", "scikit-learn", "logistic regression"):
            panels.append(_logistic_regression(options.max_steps))
    if _installed("matplotlib", "matplotlib", "the plot"):
        _save_plot(panels, options.plot)


if __name__ == "__main__":
    _main()
