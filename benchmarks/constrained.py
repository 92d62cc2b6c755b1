"""Problems with general constraints, and the solvers under test for them."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxspec
from benchmarks.data import Folder
from benchmarks.peers import Run, compiled, for_jaxspec, one_blas_thread
from benchmarks.problems import Box

_PATIENCE = 10.0  # seconds, after which trust-constr is stopped
_MOST_ROWS = 5000  # beyond which one step of trust-constr takes minutes and gigabytes
_MAX_STEPS = 5000  # of SciPy's solvers
# SLSQP's default of 1e-6 leaves values further off than the judge allows.
_SLSQP_TOL = 1e-9


class Program(NamedTuple):
    """The least `fun` with lower ≤ `constraint` ≤ upper. Both take (x, *args)."""

    fun: Callable[..., jax.Array]
    constraint: Callable[..., jax.Array]
    lower: np.ndarray
    upper: np.ndarray
    x0: np.ndarray
    args: tuple[Any, ...] = ()
    box: Box | None = None
    is_batch: bool = False  # whether each of the args has a row for each of many problems


def trajectory(folder: Folder, steps: int = 50) -> Program:
    """Swing a pendulum up with the least effort and a bounded torque, by direct collocation."""
    period = 4 / steps

    def split(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        return x[: 2 * steps + 2].reshape(2, -1), x[2 * steps + 2 :]

    def effort(x: jax.Array, gravity: jax.Array) -> jax.Array:
        return period * jnp.sum(split(x)[1] ** 2)

    def dynamics(x: jax.Array, gravity: jax.Array) -> jax.Array:
        states, torque = split(x)
        angle, speed = (states[:, 1:] + states[:, :-1]) / 2
        rates = jnp.stack([speed, torque - gravity * jnp.sin(angle) - 0.1 * speed])
        defects = jnp.diff(states) - period * rates
        return jnp.concatenate([defects.ravel(), states[:, 0], states[:, -1]])

    goal = np.r_[np.zeros(2 * steps + 2), np.pi, 0]
    x0 = np.r_[np.linspace(0, np.pi, steps + 1), np.zeros(2 * steps + 1)]
    most = np.r_[np.full(2 * steps + 2, np.inf), np.full(steps, 2.0)]
    return Program(effort, dynamics, goal, goal, x0, (np.array(2.0),), Box(-most, most))


def shooting(folder: Folder, steps: int = 100) -> Program:
    """The same with the torques alone as unknowns, and the motion integrated inside."""
    period = 4 / steps

    def end(torques: jax.Array, gravity: jax.Array) -> jax.Array:
        def step(state: jax.Array, torque: jax.Array) -> tuple[jax.Array, None]:
            speed = state[1] + period * (torque - gravity * jnp.sin(state[0]) - 0.1 * state[1])
            return jnp.stack([state[0] + period * speed, speed]), None

        return jax.lax.scan(step, jnp.zeros(2), torques)[0]

    goal, x0, box = np.array([np.pi, 0]), np.zeros(steps), Box(-2.0, 2.0)
    return Program(lambda x, _: period * x @ x, end, goal, goal, x0, (np.array(2.0),), box)


def portfolio(folder: Folder, assets: int = 200) -> Program:
    """The best return of a long portfolio, within a variance and with ten sectors capped."""
    rng = np.random.default_rng(0)
    loadings = np.c_[rng.uniform(0.08, 0.25, assets), rng.normal(0, 0.05, (assets, 9))]
    covariance = loadings @ loadings.T + np.diag(rng.uniform(0.1, 0.4, assets) ** 2)
    returns = 0.02 + 0.3 * loadings[:, 0] + rng.normal(0, 0.02, assets)
    sectors = (np.arange(10)[:, None] == rng.integers(10, size=assets)).astype(float)

    def limits(x: jax.Array, _: Any, covariance: jax.Array, sectors: jax.Array) -> jax.Array:
        return jnp.concatenate([jnp.stack([jnp.sum(x), x @ covariance @ x]), sectors @ x])

    lower, upper = np.r_[1, np.full(11, -np.inf)], np.r_[1, 0.14**2, np.full(10, 0.15)]
    x0, args = np.full(assets, 1 / assets), (returns, covariance, sectors)
    return Program(lambda x, mean, *_: -mean @ x, limits, lower, upper, x0, args, Box(0.0, 0.05))


def entropy(folder: Folder, size: int = 300) -> Program:
    """The weights nearest to uniform under which a sample has a population's moments."""
    rng = np.random.default_rng(0)
    sample, population = rng.normal(0, 1, (size, 4)), rng.normal(0.2, 0.9, (10_000, 4))
    features, wanted = (np.c_[np.ones(len(x)), x, x**2] for x in (sample, population))
    moments, x0 = wanted.mean(axis=0), np.full(size, 1 / size)

    def negentropy(x: jax.Array, features: jax.Array) -> jax.Array:
        return jnp.sum(x * jnp.log(x))

    return Program(negentropy, jnp.matmul, moments, moments, x0, (features,), Box(1e-12, np.inf))


def allocations(folder: Folder, count: int = 1000) -> Program:
    """Many portfolios of six assets, each with its own returns and covariance."""
    rng = np.random.default_rng(0)
    loadings = rng.normal(0.1, 0.1, (count, 6, 2))
    own = np.eye(6) * rng.uniform(0.1, 0.3, (count, 6, 1)) ** 2
    covariances = loadings @ loadings.transpose(0, 2, 1) + own

    def limits(x: jax.Array, _: Any, covariance: jax.Array) -> jax.Array:
        # The variance may be that of equal weights.
        return jnp.stack([jnp.sum(x), x @ covariance @ x - jnp.mean(covariance)])

    bounds, x0 = (np.array([1, -np.inf]), np.array([1.0, 0])), np.full(6, 1 / 6)
    args = rng.normal(0.08, 0.04, (count, 6)), covariances
    return Program(lambda x, mean, _: -mean @ x, limits, *bounds, x0, args, Box(0.0, 1.0), True)


JOBS = {
    "collocation-50": trajectory,
    "collocation-100": partial(trajectory, steps=100),
    "shooting": shooting,
    "portfolio": portfolio,
    "entropy": entropy,
    "batch": allocations,
}


def _solve(program: Program, x0: Any, *args: Any, is_free: bool = False) -> tuple[Any, Any]:
    limit = None if is_free else jaxspec.Constraint(*program[1:4])
    end = jaxspec.minimize(program.fun, x0, args, prox=for_jaxspec(program.box), constraints=limit)
    return end.params, end.success


def ours(program: Program) -> Run:
    """Like the others, it returns the params and whether they are said to be the answer."""
    solve: Any = partial(_solve, program)
    if program.is_batch:
        solve = jax.vmap(solve, (None, *[0] * len(program.args)))
    return compiled(solve, program.x0, *program.args)


def first_call(program: Program, is_free: bool = False) -> Run:
    """The call as typed, with nothing compiled."""
    args = [rows[0] for rows in program.args] if program.is_batch else program.args
    return partial(_solve, program, *jax.device_put((program.x0, *args)), is_free=is_free)


def _on_host(function: Callable[..., Any], *example: Any) -> Callable[..., Any]:
    run = jax.jit(function).lower(*example).compile()
    return lambda *inputs: jax.tree.map(np.array, run(*inputs))


def scipy_solver(method: str, program: Program) -> Run:
    """With jitted functions and exact derivatives, the second too where the method takes them."""
    lanes = list(zip(*program.args, strict=True)) if program.is_batch else [program.args]
    lanes = jax.device_put(lanes)
    example, equal = (program.x0, *lanes[0]), program.lower == program.upper
    derivative = jax.jacrev if len(equal) < program.x0.size else jax.jacfwd
    objective = _on_host(jax.value_and_grad(program.fun), *example)
    is_slsqp = method == "SLSQP"
    if not is_slsqp and len(equal) > _MOST_ROWS:
        raise ValueError("too many constraints")
    hessian = None if is_slsqp else _on_host(jax.hessian(program.fun), *example)

    def prepare(rows: np.ndarray) -> Callable[..., Any]:
        def values(x: jax.Array, *args: Any) -> jax.Array:
            return program.constraint(x, *args)[rows]

        def margins(x: jax.Array, *args: Any) -> jax.Array:
            both = jnp.concatenate([values(x, *args) - lower, upper - values(x, *args)])
            return both[np.isfinite(np.r_[lower, np.where(equal[rows], np.inf, upper)])]

        lower, upper = program.lower[rows], program.upper[rows]
        own = margins if is_slsqp else values
        fun, jac = (_on_host(each, *example) for each in (own, derivative(own)))
        if is_slsqp:  # It takes this form as it is, where another costs it conversions.
            kind = "eq" if equal[rows].all() else "ineq"
            return lambda args: {"type": kind, "fun": fun, "jac": jac, "args": args}
        weighted = jax.hessian(lambda x, weights, *args: weights @ values(x, *args))
        second = _on_host(weighted, example[0], lower, *example[1:])
        return lambda args: scipy.optimize.NonlinearConstraint(
            lambda x: fun(x, *args),
            lower,
            upper,
            lambda x: jac(x, *args),
            lambda x, weights: second(x, weights, *args),
        )

    constraints = [prepare(np.flatnonzero(rows)) for rows in (equal, ~equal) if rows.any()]
    box = program.box or Box(-np.inf, np.inf)
    bounds = scipy.optimize.Bounds(*(np.broadcast_to(side, program.x0.shape) for side in box))

    def solve(args: Any, deadline: float) -> tuple[np.ndarray, bool]:
        def stop(intermediate_result: Any) -> None:
            if time.perf_counter() > deadline:
                raise StopIteration

        if time.perf_counter() > deadline and not is_slsqp:
            return program.x0, False
        end = scipy.optimize.minimize(
            objective,
            program.x0,
            tuple(args),
            method,
            jac=True,
            hess=hessian,
            bounds=program.box and bounds,
            constraints=[each(tuple(args)) for each in constraints],
            tol=_SLSQP_TOL if is_slsqp else None,
            callback=None if is_slsqp else stop,
            options={"maxiter": _MAX_STEPS},
        )
        return end.x, bool(end.success)

    def run() -> Any:
        deadline = time.perf_counter() + _PATIENCE
        with one_blas_thread(), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            ends = [solve(args, deadline) for args in lanes]
        return tuple(map(np.array, zip(*ends, strict=True))) if program.is_batch else ends[0]

    return run


SOLVERS = {
    "jaxspec": ours,
    "SLSQP": partial(scipy_solver, "SLSQP"),
    "trust-constr": partial(scipy_solver, "trust-constr"),
}
