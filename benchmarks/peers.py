"""The solvers under test, behind one interface.

A ``Solver`` takes a case, does all its compiling and other preparation, and returns a ``Run``:
the call that is timed. All stop on the Euclidean norm of a gradient that they already hold.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
from jax.flatten_util import ravel_pytree
from threadpoolctl import ThreadpoolController  # type: ignore[import-untyped]

import jaxspec
from benchmarks.problems import Case, Objective, Params
from benchmarks.terms import L1, Box, Term

MAX_STEPS = 3000
OURS, OPTAX, SCIPY = "jaxspec", "optax", "scipy"
MAIN_PEERS = (OPTAX, SCIPY)


class Outcome(NamedTuple):
    """What a solver returned, and whether it says that it met the tolerance."""

    params: Params
    claimed: Any
    steps: Any
    grads: Any
    hvps: Any = 0


Run = Callable[[], Outcome]
Solver = Callable[[Case], Run]
Loop = Callable[..., Outcome]  # loop(fun, x0, args, tol, **settings), traceable


def compile_loop(loop: Loop, case: Case, **settings: Any) -> jax.stages.Compiled:
    """Compile a whole solve as one program, with the start and the data as its arguments."""
    solve = jax.jit(lambda x0, args: loop(case.fun, x0, args, case.tol, **settings))
    return solve.lower(case.x0, case.args).compile()


def bind(program: jax.stages.Compiled, case: Case) -> Run:
    return lambda: jax.block_until_ready(program(case.x0, case.args))


def jitted(loop: Loop, **settings: Any) -> Solver:
    return lambda case: bind(compile_loop(loop, case, **settings), case)


def jaxspec_minimize(
    fun: Objective,
    x0: Params,
    args: tuple[Any, ...],
    tol: float,
    max_steps: int = MAX_STEPS,
    term: Term | None = None,
    **settings: Any,
) -> Outcome:
    prox = None if term is None else term.for_jaxspec()
    end = jaxspec.minimize(fun, x0, args=args, tol=tol, max_steps=max_steps, prox=prox, **settings)
    return Outcome(end.params, end.success, end.num_steps, end.num_grads, end.num_hvps)


def optax_lbfgs(
    fun: Objective,
    x0: Params,
    args: tuple[Any, ...],
    tol: float,
    max_steps: int = MAX_STEPS,
    make: Callable[[], Any] = optax.lbfgs,
) -> Outcome:
    """``optax.lbfgs()`` in one while loop that reuses the line search's value and gradient."""

    def loss(params: Params) -> jax.Array:
        return fun(params, *args)

    optimizer = make()
    value_and_grad = optax.value_and_grad_from_state(loss)

    def grad_norm(state: optax.OptState) -> jax.Array:
        return optax.tree.norm(optax.tree.get(state, "grad"))

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        params, state, steps, grads = carry
        value, grad = value_and_grad(params, state=state)
        updates, state = optimizer.update(
            grad, state, params, value=value, grad=grad, value_fn=loss
        )
        grads += optax.tree.get(state, "info").num_linesearch_steps.astype(grads.dtype)
        return optax.apply_updates(params, updates), state, steps + 1, grads

    def unfinished(carry: tuple[Any, ...]) -> jax.Array:
        _, state, steps, _ = carry
        return (steps == 0) | ((steps < max_steps) & (grad_norm(state) > tol))

    start = (x0, optimizer.init(x0), jnp.int32(0), jnp.int32(1))
    params, state, steps, grads = jax.lax.while_loop(unfinished, step, start)
    return Outcome(params, grad_norm(state) <= tol, steps, grads)


def optimistix_bfgs(
    fun: Objective,
    x0: Params,
    args: tuple[Any, ...],
    tol: float,
    max_steps: int = MAX_STEPS,
    limited: bool = True,
) -> Outcome:
    """optimistix's L-BFGS or BFGS, with the gradient's norm in place of its test on the step."""
    import optimistix

    class StopOnGradient(optimistix.LBFGS if limited else optimistix.BFGS):  # type: ignore[misc]
        def terminate(
            self, fn: Any, y: Any, args: Any, options: Any, state: Any, tags: Any
        ) -> tuple[jax.Array, Any]:
            done = ~state.first_step & (optax.tree.norm(state.f_info.grad) <= tol)
            return done | (state.num_accepted_steps > max_steps), state.result

    solution: Any = optimistix.minimise(
        lambda params, args: fun(params, *args),
        StopOnGradient(rtol=0.0, atol=0.0),  # type: ignore[call-arg]
        x0,
        args,
        # Its own count includes the rejected trials of the line search.
        max_steps=3 * max_steps,
        throw=False,
    )
    state = solution.state
    claimed = optax.tree.norm(state.f_info.grad) <= tol
    return Outcome(solution.value, claimed, state.num_accepted_steps - 1, state.num_accepted_steps)


def fista(
    fun: Objective,
    x0: jax.Array,
    args: tuple[Any, ...],
    tol: float,
    term: L1,
    lipschitz: float,
    max_steps: int,
) -> Outcome:
    """FISTA with step 1/L, restarted whenever the momentum points uphill.

    For convex f, L·|y - x⁺| bounds the least subgradient at x⁺, so stopping costs no gradient.
    """

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        x, ahead, weight, _, steps = carry
        new = term.prox(ahead - jax.grad(fun)(ahead, *args) / lipschitz, 1 / lipschitz)
        weight = jnp.where(jnp.vdot(ahead - new, new - x) > 0, 1, weight)
        new_weight = (1 + jnp.sqrt(1 + 4 * weight**2)) / 2
        bound = lipschitz * jnp.linalg.norm(ahead - new)
        return new, new + (weight - 1) / new_weight * (new - x), new_weight, bound, steps + 1

    def unfinished(carry: tuple[Any, ...]) -> jax.Array:
        *_, bound, steps = carry
        return (bound > tol) & (steps < max_steps)

    start = (x0, x0, jnp.ones((), x0.dtype), jnp.array(jnp.inf, x0.dtype), 0)
    x, _, _, bound, steps = jax.lax.while_loop(unfinished, step, start)
    return Outcome(x, bound <= tol, steps, steps)


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def one_blas_thread() -> Any:
    """Return a context in which SciPy's threads do not compete with XLA's."""
    return _thread_pools().limit(limits=1, user_api="blas")


class FlatObjective:
    """A case as SciPy wants it: compiled functions of one float64 NumPy vector."""

    def __init__(self, case: Case, *, with_hvp: bool = False) -> None:
        flat, unravel = ravel_pytree(case.x0)
        value_and_grad = jax.value_and_grad(lambda x, args: case.fun(unravel(x), *args))

        def hvp(x: jax.Array, vector: jax.Array, args: tuple[Any, ...]) -> jax.Array:
            return jax.jvp(lambda x: value_and_grad(x, args)[1], (x,), (vector,))[1]

        self.start = np.asarray(flat, np.float64)
        self._args, self._dtype = case.args, flat.dtype
        self._unravel = jax.jit(unravel)
        self._value_and_grad = jax.jit(value_and_grad)
        self._hvp = jax.jit(hvp)
        self._hessian = jax.jit(jax.jacfwd(lambda x, args: value_and_grad(x, args)[1]))
        # One call of each compiles it before the clock starts.
        self.params(self.start)
        self.value_and_grad(self.start)
        if with_hvp:
            self.hvp(self.start, self.start)

    def value_and_grad(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        value, grad = self._value_and_grad(np.asarray(x, self._dtype), self._args)
        self.last_grad = np.asarray(grad, np.float64)
        return float(value), self.last_grad

    def hvp(self, x: np.ndarray, vector: np.ndarray) -> np.ndarray:
        x, vector = np.asarray(x, self._dtype), np.asarray(vector, self._dtype)
        return np.asarray(self._hvp(x, vector, self._args), np.float64)

    def hessian(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(self._hessian(np.asarray(x, self._dtype), self._args), np.float64)

    def params(self, x: np.ndarray) -> Params:
        return self._unravel(np.asarray(x, self._dtype))


def scipy_lbfgsb(case: Case, max_steps: int = MAX_STEPS, term: Box | None = None) -> Run:
    """SciPy's L-BFGS-B on a jitted gradient, with its own stopping tests turned off."""
    objective = FlatObjective(case)
    bounds = None if term is None else scipy.optimize.Bounds(*term)
    options = {"maxiter": max_steps, "maxfun": np.inf, "ftol": 0, "gtol": 0}

    def converged(x: np.ndarray) -> bool:
        # A step ends at the last point that its line search evaluated.
        grad = objective.last_grad
        if term is not None:
            grad = term.least_subgradient(x, grad)
        return float(np.linalg.norm(grad)) <= case.tol

    def stop(intermediate_result: scipy.optimize.OptimizeResult) -> None:
        if converged(intermediate_result.x):
            raise StopIteration

    def run() -> Outcome:
        with one_blas_thread():
            end = scipy.optimize.minimize(
                objective.value_and_grad,
                objective.start,
                jac=True,
                method="L-BFGS-B",
                bounds=bounds,
                callback=stop,
                options=options,
            )
            # After a failed line search SciPy goes back to an earlier point and its gradient.
            objective.last_grad = end.jac
            return Outcome(objective.params(end.x), converged(end.x), end.nit, end.nfev)

    return run


def _scipy_run(objective: FlatObjective, **settings: Any) -> Run:
    """Return a run of a SciPy method whose own test is on the gradient's Euclidean norm."""

    def run() -> Outcome:
        with one_blas_thread():
            end = scipy.optimize.minimize(
                objective.value_and_grad, objective.start, jac=True, **settings
            )
        return Outcome(objective.params(end.x), end.success, end.nit, end.nfev, end.get("nhev", 0))

    return run


def scipy_bfgs(case: Case, max_steps: int = MAX_STEPS) -> Run:
    """SciPy's BFGS on a jitted gradient."""
    options = {"maxiter": max_steps, "gtol": case.tol, "norm": 2}
    return _scipy_run(FlatObjective(case), method="BFGS", options=options)


def scipy_trust(case: Case, method: str = "trust-ncg") -> Run:
    """A trust-region method of SciPy's on a jitted gradient and Hessian-vector product."""
    objective = FlatObjective(case, with_hvp=True)
    options = {"maxiter": MAX_STEPS, "gtol": case.tol}
    return _scipy_run(objective, hessp=objective.hvp, method=method, options=options)


def scipy_trust_exact(case: Case) -> Run:
    """SciPy's trust-exact on a jitted gradient and dense Hessian."""
    objective = FlatObjective(case)
    objective.hessian(objective.start)  # Compiles it before the clock starts.
    options = {"maxiter": MAX_STEPS, "gtol": case.tol}
    return _scipy_run(objective, hess=objective.hessian, method="trust-exact", options=options)


def main_solvers(max_steps: int = MAX_STEPS) -> dict[str, Solver]:
    """Return ``jaxspec.minimize`` with its defaults, and the two peers it is rated against."""
    return {
        OURS: jitted(jaxspec_minimize, max_steps=max_steps),
        OPTAX: jitted(optax_lbfgs, max_steps=max_steps),
        SCIPY: functools.partial(scipy_lbfgsb, max_steps=max_steps),
    }
