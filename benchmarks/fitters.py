"""The least-squares solvers under test.

Each takes a problem, and returns the call that is timed. That gives the params, with a row for each
problem of a batch. A solver stops by its own defaults, or where the problem has a goal, at that.
"""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from scipy.sparse.linalg import LinearOperator

import jaxspec
from benchmarks.peers import one_blas_thread
from benchmarks.squares import Squares

PATIENCE = 30.0  # seconds, after which a solver gives up on a goal
DENSE_LIMIT = 10**7  # entries of the Jacobian, beyond which the peers use its products
_MAX_STEPS = 20_000  # for a goal

Run = Callable[[], Any]


def _compiled(problem: Squares, solve: Callable[..., Any]) -> Run:
    """Return a jitted call of ``solve(x0, *args)``, mapped over the rows of a batch."""
    if problem.is_batch:
        solve = jax.vmap(solve, (None,) * len(problem.args) + (0,))
    inputs = jax.device_put((problem.x0, *problem.args))
    program = jax.jit(solve).lower(*inputs).compile()
    return lambda: jax.block_until_ready(program(*inputs))


def options(problem: Squares) -> dict[str, Any]:
    """Return the keywords that pose a problem to jaxspec."""
    chosen: dict[str, Any] = {"prox": None if problem.box is None else problem.box.for_jaxspec()}
    if problem.goal is not None:
        chosen |= {"stop": lambda step: step.value <= problem.goal, "max_steps": _MAX_STEPS}
    return chosen


def _jaxspec(problem: Squares, solve: Callable[..., Any], fun: Callable[..., Any]) -> Run:
    chosen, deadline = options(problem), [np.inf]
    if problem.goal is not None:
        chosen["callback"] = lambda step: time.perf_counter() > deadline[0]
    call = _compiled(problem, lambda x0, *args: solve(fun, x0, args, **chosen).params)

    def run() -> Any:
        deadline[0] = time.perf_counter() + PATIENCE
        return call()

    return run


def least_squares(problem: Squares) -> Run:
    return _jaxspec(problem, jaxspec.least_squares, problem.residuals)


def minimize(problem: Squares) -> Run:
    return _jaxspec(problem, jaxspec.minimize, problem.cost)


def _flat(problem: Squares) -> Callable[..., jax.Array]:
    return lambda x, *args: problem.residuals(x, *args).ravel()


def _is_large(problem: Squares) -> bool:
    if problem.is_batch:
        return False
    count = jax.eval_shape(problem.residuals, problem.x0, *problem.args).size
    return bool(count * problem.x0.size > DENSE_LIMIT)


def scipy_least_squares(problem: Squares) -> Run:
    """With jitted functions, in a loop over a batch."""
    flat, is_large = _flat(problem), _is_large(problem)
    residuals, dense = jax.jit(flat), jax.jit(jax.jacfwd(flat))
    linearize = jax.jit(lambda x, *args: jax.linearize(lambda x: flat(x, *args), x))
    forward = jax.jit(lambda linear, v: linear(v))
    backward = jax.jit(lambda linear, u: jax.linear_transpose(linear, problem.x0)(u)[0])

    def jacobian(x: np.ndarray, *args: Any) -> Any:
        if not is_large:
            return np.asarray(dense(x, *args))
        values, linear = linearize(x, *args)
        return LinearOperator(
            (values.size, x.size),
            matvec=lambda v: np.array(forward(linear, v.ravel())),
            rmatvec=lambda u: np.array(backward(linear, u.ravel())),
            dtype=float,
        )

    def solve(*args: Any) -> np.ndarray:
        settings: dict[str, Any] = {} if problem.box is None else {"bounds": tuple(problem.box)}
        deadline = time.perf_counter() + PATIENCE

        def stop(intermediate_result: Any) -> None:
            if intermediate_result.cost <= problem.goal or time.perf_counter() > deadline:
                raise StopIteration

        if problem.goal is not None:
            settings |= {"callback": stop, "ftol": None, "xtol": None, "gtol": 1e-15}
        end = scipy.optimize.least_squares(
            lambda *inputs: np.asarray(residuals(*inputs)),
            np.asarray(problem.x0),
            jacobian,
            args=args,
            **settings,
        )
        return end.x

    shared, rows = jax.device_put(problem.args), np.asarray(problem.args[-1])

    def run() -> np.ndarray:
        with one_blas_thread():
            if problem.is_batch:
                return np.array([solve(*shared[:-1], row) for row in rows])
            return solve(*shared)

    return run


def optimistix_lm(problem: Squares) -> Run:
    """Levenberg-Marquardt, which has no bounds. Its tolerances are SciPy's defaults."""
    import lineax
    import optimistix

    flat, settings = _flat(problem), {}
    if _is_large(problem):
        settings["linear_solver"] = lineax.LSMR(rtol=1e-6, atol=1e-6)
    solver: Any = optimistix.LevenbergMarquardt(rtol=1e-8, atol=1e-8, **settings)

    def solve(x0: jax.Array, *args: Any) -> Any:
        return optimistix.least_squares(
            lambda x, a: flat(x, *a), solver, x0, args, throw=False
        ).value

    return _compiled(problem, solve) if problem.goal is None else _to_goal(problem, solver)


def _to_goal(problem: Squares, solver: Any) -> Run:
    """Run an optimistix solver a step at a time. Beside steps this long, Python costs nothing."""
    import equinox

    flat, (x0, args) = _flat(problem), jax.device_put((problem.x0, problem.args))
    shape = jax.eval_shape(flat, x0, *args)

    def fun(x: jax.Array, args: Any) -> tuple[jax.Array, None]:
        return flat(x, *args), None

    @equinox.filter_jit
    def step(x: jax.Array, state: Any, args: Any) -> Any:
        x, state, _ = solver.step(fun, x, args, {}, state, frozenset())
        return x, state, jnp.sum(state.f_info.residual**2) / 2

    def run() -> jax.Array:
        deadline = time.perf_counter() + PATIENCE
        x, state, cost = x0, first, np.inf
        while not cost <= problem.goal and time.perf_counter() < deadline:
            x, state, cost = step(x, state, args)
        return x

    first = solver.init(fun, x0, args, {}, shape, None, frozenset())
    return run


OURS = "least_squares"
SOLVERS = {
    OURS: least_squares,
    "minimize": minimize,
    "scipy": scipy_least_squares,
    "optimistix": optimistix_lm,
}
