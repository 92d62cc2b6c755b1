"""Large systems of equations and equilibrium layers, and the solvers under test for them."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxspec
from benchmarks.data import Folder
from benchmarks.peers import Run, compiled

SIDE = 128
REDUCTION = 1e-10  # of the residuals' norm, which the peers are asked for and all must reach
LAYER_TOL = 1e-8  # likewise for a layer's gap, and for its linear solve


class System(NamedTuple):
    """The equations residuals(x, *args) = 0."""

    residuals: Callable[..., jax.Array]
    x0: np.ndarray
    args: tuple[Any, ...]
    is_symmetric: bool


def _minus_laplacian(u: jax.Array) -> jax.Array:
    edge = jnp.pad(u, 1)
    around = edge[2:, 1:-1] + edge[:-2, 1:-1] + edge[1:-1, 2:] + edge[1:-1, :-2]
    return (4 * u - around) * (len(u) + 1) ** 2


def bratu(folder: Folder) -> System:
    """−Δu = 6 exp(u) on the unit square."""

    def residuals(u: jax.Array, heat: jax.Array) -> jax.Array:
        return _minus_laplacian(u) - heat * jnp.exp(u)

    return System(residuals, np.zeros((SIDE, SIDE)), (np.array(6.0),), True)


def convection(folder: Folder) -> System:
    """−Δu + 20 u (u_x + u_y) = 50 on the unit square, by central differences."""

    def residuals(u: jax.Array, speed: jax.Array) -> jax.Array:
        edge = jnp.pad(u, 1)
        slopes = edge[2:, 1:-1] - edge[:-2, 1:-1] + edge[1:-1, 2:] - edge[1:-1, :-2]
        return _minus_laplacian(u) + speed * u * slopes * (len(u) + 1) / 2 - 50

    return System(residuals, np.zeros((SIDE, SIDE)), (np.array(20.0),), False)


SYSTEMS = {"bratu": bratu, "convection": convection}


def root(system: System) -> Run:
    def solve(x0: jax.Array, *args: Any) -> jax.Array:
        return jaxspec.root(system.residuals, x0, args).params

    return compiled(solve, system.x0, *system.args)


def plain_newton_krylov(system: System, forcing: float) -> Run:
    """Full Newton steps by JAX's cg or bicgstab, with no safeguard."""
    krylov = jax.scipy.sparse.linalg.cg if system.is_symmetric else jax.scipy.sparse.linalg.bicgstab

    def solve(x0: jax.Array, *args: Any) -> jax.Array:
        def residuals(x: jax.Array) -> jax.Array:
            return system.residuals(x, *args)

        def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            values, product = jax.linearize(residuals, carry[0])
            x = carry[0] - krylov(product, values, tol=forcing, atol=goal / 2, maxiter=5000)[0]
            return x, jnp.linalg.norm(residuals(x)), carry[2] + 1

        first = jnp.linalg.norm(residuals(x0))
        goal = REDUCTION * first
        return jax.lax.while_loop(lambda c: (c[1] > goal) & (c[2] < 50), step, (x0, first, 0))[0]

    return compiled(solve, system.x0, *system.args)


SYSTEM_SOLVERS = {
    "jaxspec": root,
    **{f"plain-{share:.0e}": partial(plain_newton_krylov, forcing=share) for share in (1e-2, 1e-4)},
}


class Layers(NamedTuple):
    """The equilibria z = tanh(weights z + input), one for each row of inputs."""

    weights: np.ndarray
    inputs: np.ndarray


def layers(width: int, is_symmetric: bool, folder: Folder) -> Layers:
    """Weights of norm 0.95 or 0.99. Symmetric ones, under small inputs, contract slowly."""
    rng = np.random.default_rng(0)
    weights = rng.normal(size=(width, width))
    weights = weights + weights.T if is_symmetric else weights
    norm, spread = (0.99, 0.05) if is_symmetric else (0.95, 1)
    return Layers(norm * weights / np.linalg.norm(weights, 2), rng.normal(0, spread, (128, width)))


LAYERS = {
    "width-32": partial(layers, 32, False),
    "width-256": partial(layers, 256, False),
    "slow-256": partial(layers, 256, True),
}


def layer(z: jax.Array, weights: jax.Array, row: jax.Array) -> jax.Array:
    return jnp.tanh(weights @ z + row)


def _gradient(problem: Layers, equilibrium: Callable[..., jax.Array]) -> Run:
    def loss(weights: jax.Array, inputs: jax.Array) -> jax.Array:
        return jnp.sum((jax.vmap(equilibrium, (None, 0))(weights, inputs) - 1) ** 2)

    return compiled(jax.grad(loss), *problem)


def fixed_point(problem: Layers, has_tol: bool = False) -> Run:
    tol = LAYER_TOL * len(problem.weights) ** 0.5 if has_tol else None  # the peers', as a norm

    def equilibrium(weights: jax.Array, row: jax.Array) -> jax.Array:
        return jaxspec.fixed_point(layer, jnp.zeros_like(row), (weights, row), tol=tol).params

    return _gradient(problem, equilibrium)


def optimistix_iteration(problem: Layers, adjoint: str) -> Run:
    """Plain iteration, with each way to its derivative. Its Newton and Chord are far slower."""
    import lineax
    import optimistix

    tols: dict[str, Any] = {"rtol": LAYER_TOL, "atol": LAYER_TOL}
    linear = {"gmres": lineax.GMRES(**tols), "bicgstab": lineax.BiCGStab(**tols), "lu": lineax.LU()}
    settings: dict[str, Any] = {"max_steps": 2000, "throw": False}
    settings["adjoint"] = optimistix.ImplicitAdjoint(linear[adjoint])
    solver: Any = optimistix.FixedPointIteration(**tols)

    def equilibrium(weights: jax.Array, row: jax.Array) -> jax.Array:
        inputs = solver, jnp.zeros_like(row), (weights, row)
        return optimistix.fixed_point(lambda z, a: layer(z, *a), *inputs, **settings).value

    return _gradient(problem, equilibrium)


LAYER_SOLVERS = {
    "jaxspec/defaults": fixed_point,
    "jaxspec/tol": partial(fixed_point, has_tol=True),
    **{name: partial(optimistix_iteration, adjoint=name) for name in ("bicgstab", "gmres", "lu")},
}
