"""The solvers under test for sums of squares, NIST's regressions and equations."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from scipy.sparse.linalg import LinearOperator

import jaxspec
from benchmarks.cutest import Equations
from benchmarks.fits import Squares
from benchmarks.nist import Regression
from benchmarks.peers import Run, compiled, for_jaxspec, one_blas_thread

PATIENCE = 30.0  # seconds, after which a solver gives up on a goal
DENSE_LIMIT = 10**7  # entries of the Jacobian, beyond which the peers use its products
_MAX_STEPS = 20_000  # for a goal
_ROOT_PATIENCE = 10.0  # seconds. Only fits without a root take so long.


def _compiled(problem: Squares, solve: Callable[..., Any]) -> Run:
    """Return a jitted call of ``solve(x0, *args)``, mapped over the rows of a batch."""
    if problem.is_batch:
        solve = jax.vmap(solve, (None,) * len(problem.args) + (0,))
    return compiled(solve, problem.x0, *problem.args)


def _jaxspec(problem: Squares, solve: Callable[..., Any], fun: Callable[..., Any]) -> Run:
    chosen: dict[str, Any] = {"prox": for_jaxspec(problem.box)}
    deadline = [np.inf]
    if problem.goal is not None:
        chosen |= {"stop": lambda step: step.value <= problem.goal, "max_steps": _MAX_STEPS}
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
    # One call of each function compiles it before the clock starts.
    lane = np.asarray(problem.x0), *shared[:-1], rows[0] if problem.is_batch else shared[-1]
    jacobian(*lane).T @ np.asarray(residuals(*lane))
    jacobian(*lane) @ lane[0]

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
    # Two steps compile it before the clock starts, since the first may change the state's types.
    jax.block_until_ready(step(*step(x0, first, args)[:2], args))
    return run


def _one_lane(problem: Squares) -> Any:
    args = (*problem.args[:-1], problem.args[-1][0]) if problem.is_batch else problem.args
    return jax.device_put((problem.x0, args))


def first_least_squares(problem: Squares) -> Run:
    """The call as typed, with nothing compiled."""
    x0, args = _one_lane(problem)
    return lambda: jaxspec.least_squares(problem.residuals, x0, args).params


def first_optimistix(problem: Squares) -> Run:
    import optimistix

    def residuals(x: jax.Array, args: Any) -> jax.Array:
        return problem.residuals(x, *args)

    x0, args = _one_lane(problem)
    solver: Any = optimistix.LevenbergMarquardt(rtol=1e-8, atol=1e-8)
    return lambda: optimistix.least_squares(residuals, solver, x0, args).value


# For NIST, a fit maps a start to the params, whether it reports success, and any standard errors.
Fit = Callable[[np.ndarray], tuple[Any, ...]]


def on_host(function: Callable[..., Any], problem: Regression, dtype: str) -> Callable[..., Any]:
    jitted, data = jax.jit(function), (problem.x.astype(dtype), problem.y.astype(dtype))
    return lambda params: np.asarray(jitted(np.asarray(params, dtype), *data), float)


def nist_curve_fit(problem: Regression, dtype: str) -> Fit:
    def fit(start: np.ndarray) -> tuple[Any, ...]:
        inputs = (each.astype(dtype) for each in (start, problem.x, problem.y))
        result = jaxspec.curve_fit(problem.model, *inputs)
        return result.params, bool(result.success), result.standard_errors

    return fit


def nist_minimize(problem: Regression, dtype: str) -> Fit:
    def fit(start: np.ndarray) -> tuple[Any, bool]:
        data = problem.x.astype(dtype), problem.y.astype(dtype)
        result = jaxspec.minimize(loss, start.astype(dtype), data)
        return result.params, bool(result.success)

    loss = functools.partial(Regression.sum_of_squares, problem)
    return fit


def nist_scipy_least_squares(problem: Regression, dtype: str, **settings: Any) -> Fit:
    residuals = on_host(problem.residuals, problem, dtype)
    jacobian = on_host(jax.jacfwd(problem.residuals), problem, dtype)

    def fit(start: np.ndarray) -> tuple[Any, bool]:
        end = scipy.optimize.least_squares(residuals, start, jacobian, **settings)
        return end.x, end.success

    return fit


def nist_scipy_bfgs(problem: Regression, dtype: str) -> Fit:
    value = on_host(problem.sum_of_squares, problem, dtype)
    gradient = on_host(jax.grad(problem.sum_of_squares), problem, dtype)

    def fit(start: np.ndarray) -> tuple[Any, bool]:
        end = scipy.optimize.minimize(value, start, jac=gradient, method="BFGS")
        return end.x, end.success

    return fit


def _is_late() -> Callable[[Any], bool]:
    """Return a callback that says when the time since its first call is up."""
    deadline = functools.cache(lambda: time.perf_counter() + _ROOT_PATIENCE)
    return lambda _: time.perf_counter() > deadline()


def root(system: Equations) -> tuple[Any, bool]:
    box = for_jaxspec(system.box)
    result = jaxspec.root(system.residuals, system.x0, prox=box, callback=_is_late())
    return result.params, bool(result.success)


def scipy_root(system: Equations) -> tuple[Any, bool]:
    residuals, jacobian = jax.jit(system.residuals), jax.jit(jax.jacfwd(system.residuals))
    lower, upper = (-np.inf, np.inf) if system.box is None else system.box
    # It refuses equal bounds, so it gets only the unknowns that are free.
    free = np.broadcast_to(lower < upper, system.x0.shape)

    def whole(part: np.ndarray) -> np.ndarray:
        x = system.x0.copy()
        x[free] = part
        return x

    is_late = _is_late()

    def stop(x: np.ndarray) -> None:
        if is_late(x):
            raise StopIteration

    end = scipy.optimize.least_squares(
        lambda part: np.asarray(residuals(whole(part))),
        system.x0[free],
        lambda part: np.asarray(jacobian(whole(part)))[:, free],
        bounds=[np.broadcast_to(side, free.shape)[free] for side in (lower, upper)],
        max_nfev=5000,
        callback=stop,
        **dict.fromkeys(["ftol", "xtol", "gtol"], 1e-15),
    )
    return whole(end.x), False
