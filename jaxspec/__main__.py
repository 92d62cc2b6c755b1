"""`python -m jaxspec`: the solvers beside `optax.lbfgs` on two problems, and a batch of fits."""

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
_LANES = 1000

# A method returns the gradient norm before each step and after the last, padded with NaN.
_Method = Callable[..., jax.Array]


class _Run(NamedTuple):
    output: Any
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


def _compare(title: str, problem: Problem, ranks: tuple[int, ...], max_steps: int) -> Any:
    methods = {
        "gradient descent": _ours(jaxspec.spectral_gd, rank=0),
        **{f"spectral_gd, rank {rank}": _ours(jaxspec.spectral_gd, rank=rank) for rank in ranks},
        "spectral_lbfgs": _ours(jaxspec.spectral_lbfgs),
        "optax.lbfgs": _optax_lbfgs,
    }
    print(f"\n{title}, until |∇f| ≤ {_TOL:g} or {max_steps} steps")
    print(f"{'':22}{'solved':>8}{'steps':>7}{'|∇f|':>10}{'time (ms)':>11}{'compile (s)':>13}")
    curves = {}
    for name, method in methods.items():
        run = _measure(functools.partial(method, max_steps=max_steps), problem)
        curves[name] = norms = run.output[~np.isnan(run.output)]
        print(
            f"{name:22}{'yes' if norms[-1] <= _TOL else 'no':>8}{len(norms) - 1:>7}"
            f"{norms[-1]:>10.1e}{1e3 * run.seconds:>11.1f}{run.compile_seconds:>13.1f}",
            flush=True,
        )
    return title, curves


def _measure(solve: Callable[[Any], Any], data: Any) -> _Run:
    start = time.perf_counter()
    program = jax.jit(solve).lower(data).compile()
    compile_seconds = time.perf_counter() - start
    times: list[float] = []
    while len(times) < 5 and sum(times) < 0.5:
        start = time.perf_counter()
        output = jax.device_get(program(data))
        times.append(time.perf_counter() - start)
    return _Run(output, min(times), compile_seconds)


def _factorization(max_steps: int) -> Any:
    make = jaxspec.problems.random_matrix_factorization
    problem = make(jax.random.key(0), rows=40, columns=40, rank=5)
    return _compare("The paper's matrix factorization, n = 400", problem, (20, 80), max_steps)


def _logistic_regression(max_steps: int) -> Any:
    from sklearn.datasets import load_breast_cancer

    problem = jaxspec.problems.logistic_regression(*load_breast_cancer(return_X_y=True))
    title = "Logistic regression, unscaled breast cancer data, n = 30"
    return _compare(title, problem, (20,), max_steps)


def _fits() -> None:
    def peak(params: Any, x: Any) -> jax.Array:
        height, centre, width = params
        return height * jnp.exp(-(((x - centre) / width) ** 2) / 2)

    rng, x = np.random.default_rng(0), np.linspace(640, 670, 80)
    truth = rng.uniform([500, 653, 1], [5000, 657, 3], (_LANES, 3))
    spectra = rng.normal(jax.vmap(peak, (0, None))(truth, x), 20)
    bounds = jaxspec.prox.box(np.array([0, 640, 0.1]), np.array([np.inf, 670, 10]))

    def fit(y: jax.Array) -> jaxspec.Fit:
        return jaxspec.curve_fit(peak, np.array([1000.0, 655, 2]), x, y, prox=bounds)

    fits, seconds, compile_seconds = _measure(jax.vmap(fit), spectra)
    covered = np.mean(abs(fits.params - truth) < 1.96 * fits.standard_errors)
    print(f"\n{_LANES} bounded fits of a peak, by curve_fit in one jit(vmap)")
    print(f"{fits.success.sum()} solved in {1e3 * seconds:.1f} ms.", end=" ")
    print(f"Compiling took {compile_seconds:.1f} s.")
    print(f"Their 95% intervals hold {covered:.1%} of the true params.")


def _save_plot(panels: list[tuple[str, dict[str, np.ndarray]]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6 * len(panels), 4.2), layout="constrained")
    for ax, (title, curves) in zip(
        figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True
    ):
        for name, norms in curves.items():
            ax.semilogy(norms, label=name, linewidth=0.9)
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
    add("--max-steps", type=int, default=3000, help="for each solver (default: %(default)s)")
    options = parser.parse_args()
    if options.max_steps < 0:
        parser.error(f"--max-steps must be at least 0, got {options.max_steps}")
    if not options.plot.parent.is_dir() or options.plot.is_dir():
        parser.error(f"--plot must name a file in a folder that exists, got {options.plot}")

    print("Float64. Times leave out compilation.")
    with jax.enable_x64(True):
        panels = [_factorization(options.max_steps)]
        if _installed("sklearn", "scikit-learn", "logistic regression"):
            panels.append(_logistic_regression(options.max_steps))
        _fits()
    if _installed("matplotlib", "matplotlib", "the plot"):
        _save_plot(panels, options.plot)


if __name__ == "__main__":
    _main()
