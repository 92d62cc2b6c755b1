"""The minimisers under test, behind one interface.

A ``Solver`` takes a case, does all its compiling and other preparation, and returns the call that
is timed, or None if it cannot take such a case. The peers stop on the Euclidean norm of a gradient
that they already hold.
"""

import functools
import timeit
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
from jax.flatten_util import ravel_pytree
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Lasso, LinearRegression, LogisticRegression
from threadpoolctl import ThreadpoolController  # type: ignore[import-untyped]

import jaxspec
from benchmarks.fits import Batch
from benchmarks.problems import L1, Box, Case, Params, least_squares_loss, logistic_loss

_FISTA_STEPS = 50_000
_TRIAL_SECONDS = 5.0  # A fit by scikit-learn that takes longer is given no tighter tolerance.


class Outcome(NamedTuple):
    """What a solver returned, and whether it says that it met the tolerance."""

    params: Params
    claimed: Any
    steps: Any
    grads: Any
    hvps: Any = 0


Run = Callable[[], Any]
Solver = Callable[[Case], Run | None]
Loop = Callable[..., Outcome]  # loop(case, **settings), traceable in the start and the data


def compiled(function: Callable[..., Any], *inputs: Any) -> Run:
    """Compile a whole solve as one program, with the start and the data as its arguments."""
    inputs = jax.device_put(inputs)
    return functools.partial(jax.jit(function).lower(*inputs).compile(), *inputs)


def _traced(loop: Loop, case: Case, **settings: Any) -> Callable[..., Outcome]:
    return lambda x0, args: loop(case._replace(x0=x0, args=args), **settings)


def jitted(loop: Loop, **settings: Any) -> Solver:
    return lambda case: compiled(_traced(loop, case, **settings), case.x0, case.args)


def for_jaxspec(term: L1 | Box | None) -> Any:
    if term is None:
        return None
    return jaxspec.prox.l1(*term) if isinstance(term, L1) else jaxspec.prox.box(*term)


def with_defaults(case: Case, **settings: Any) -> Outcome:
    """``jaxspec.minimize`` with no ``tol``, so that it goes on until its check passes."""
    end = jaxspec.minimize(case.fun, case.x0, case.args, prox=for_jaxspec(case.term), **settings)
    return Outcome(end.params, end.success, end.num_steps, end.num_grads, end.num_hvps)


def with_tol(case: Case, **settings: Any) -> Outcome:
    """``jaxspec.minimize`` under the peers' rule for stopping."""
    return with_defaults(case, tol=case.tol, max_steps=case.max_steps, **settings)


def optax_loop(case: Case, make: Callable[[], Any] = optax.lbfgs) -> Outcome:
    """``optax.lbfgs()`` in one while loop that reuses the line search's value and gradient."""

    def loss(params: Params) -> jax.Array:
        return case.fun(params, *case.args)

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
        return (steps == 0) | ((steps < case.max_steps) & (grad_norm(state) > case.tol))

    start = (case.x0, optimizer.init(case.x0), jnp.int32(0), jnp.int32(1))
    params, state, steps, grads = jax.lax.while_loop(unfinished, step, start)
    return Outcome(params, grad_norm(state) <= case.tol, steps, grads)


def optax_lbfgs(case: Case) -> Run | None:
    return jitted(optax_loop)(case) if case.term is None else None


def first_minimize(case: Case, jit: bool = False, leaves: int | None = None) -> Run:
    """The call as typed, with nothing compiled, and with the start cut into so many leaves."""
    x0 = case.x0 if leaves is None else jax.device_put(np.split(np.concatenate(case.x0), leaves))
    call = functools.partial(jaxspec.minimize, case.fun, prox=for_jaxspec(case.term))
    return functools.partial(jax.jit(call) if jit else call, x0, case.args)


def first_optax(case: Case) -> Run:
    return functools.partial(jax.jit(_traced(optax_loop, case)), case.x0, case.args)


def batched(batch: Batch, is_bounded: bool = True, is_loop: bool = False) -> Run:
    """``jaxspec.minimize`` with its defaults on each row, under ``vmap`` or in a jitted loop."""
    prox = for_jaxspec(batch.box) if is_bounded else None

    def fit(row: jax.Array) -> Any:
        result = jaxspec.minimize(batch.fun, batch.x0, (row,), prox=prox)
        return result.params, result.value, result.success

    return compiled(functools.partial(jax.lax.map, fit) if is_loop else jax.vmap(fit), batch.rows)


def _fista_loop(case: Case, lipschitz: float) -> Outcome:
    """FISTA with step 1/L, restarted whenever the momentum points uphill.

    For convex f, L·|y - x⁺| bounds the least subgradient at x⁺, so stopping costs no gradient.
    """
    fun, x0, args, tol, term, _ = case

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        x, ahead, weight, _, steps = carry
        new = term.prox(ahead - jax.grad(fun)(ahead, *args) / lipschitz, 1 / lipschitz)
        weight = jnp.where(jnp.vdot(ahead - new, new - x) > 0, 1, weight)
        new_weight = (1 + jnp.sqrt(1 + 4 * weight**2)) / 2
        bound = lipschitz * jnp.linalg.norm(ahead - new)
        return new, new + (weight - 1) / new_weight * (new - x), new_weight, bound, steps + 1

    def unfinished(carry: tuple[Any, ...]) -> jax.Array:
        *_, bound, steps = carry
        return (bound > tol) & (steps < _FISTA_STEPS)

    start = (x0, x0, jnp.ones((), x0.dtype), jnp.array(jnp.inf, x0.dtype), 0)
    x, _, _, bound, steps = jax.lax.while_loop(unfinished, step, start)
    return Outcome(x, bound <= tol, steps, steps)


def fista(case: Case) -> Run | None:
    """FISTA on a linear model, with the exact L from the features' spectral norm."""
    if not isinstance(case.term, L1):
        return None
    features = np.asarray(case.args[0])
    curvature = {logistic_loss: 0.25, least_squares_loss: 1.0}[case.fun]
    lipschitz = curvature * float(np.linalg.norm(features, 2)) ** 2 / len(features)
    return jitted(_fista_loop, lipschitz=lipschitz)(case)


def conjugate_gradients(fun: Callable[..., Any], x: Any, rhs: Any, args: Any) -> jax.Array:
    """H⁻¹ rhs on the linearized gradient, to the residual of ``inverse_hessian_product``."""
    product = jax.linearize(lambda x: jax.grad(fun)(x, *args), x)[1]
    return jax.scipy.sparse.linalg.cg(product, rhs, tol=1e-10)[0]


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def one_blas_thread() -> Any:
    """Return a context in which SciPy's threads do not compete with XLA's."""
    return _thread_pools().limit(limits=1, user_api="blas")


class FlatObjective:
    """A case as SciPy wants it: compiled functions of one float64 NumPy vector."""

    def __init__(self, case: Case) -> None:
        flat, unravel = ravel_pytree(case.x0)
        value_and_grad = jax.value_and_grad(lambda x, args: case.fun(unravel(x), *args))
        self.start = np.asarray(flat, np.float64)
        self._args, self._dtype = case.args, flat.dtype
        self._unravel = jax.jit(unravel)
        self._value_and_grad = jax.jit(value_and_grad)
        self._hessian = jax.jit(jax.jacfwd(lambda x, args: value_and_grad(x, args)[1]))
        # One call of each compiles it before the clock starts.
        self.params(self.start)
        self.value_and_grad(self.start)

    def value_and_grad(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        value, grad = self._value_and_grad(np.asarray(x, self._dtype), self._args)
        self.last_grad = np.asarray(grad, np.float64)
        return float(value), self.last_grad

    def hessian(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(self._hessian(np.asarray(x, self._dtype), self._args), np.float64)

    def params(self, x: np.ndarray) -> Params:
        return self._unravel(np.asarray(x, self._dtype))


def scipy_lbfgsb(case: Case) -> Run | None:
    """SciPy's L-BFGS-B on a jitted gradient, with its own stopping tests turned off."""
    if isinstance(case.term, L1):
        return None
    objective, term = FlatObjective(case), case.term
    bounds = None if term is None else scipy.optimize.Bounds(*term)
    options = {"maxiter": case.max_steps, "maxfun": np.inf, "ftol": 0, "gtol": 0}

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


def scipy_trust_exact(case: Case) -> Run:
    """SciPy's trust-exact on a jitted gradient and dense Hessian."""
    objective = FlatObjective(case)
    objective.hessian(objective.start)  # Compiles it before the clock starts.

    def run() -> Outcome:
        with one_blas_thread():
            end = scipy.optimize.minimize(
                objective.value_and_grad,
                objective.start,
                jac=True,
                hess=objective.hessian,
                method="trust-exact",
                options={"maxiter": case.max_steps, "gtol": case.tol},
            )
        return Outcome(objective.params(end.x), end.success, end.nit, end.nfev)

    return run


def _estimator(case: Case) -> Any:
    """Return scikit-learn's estimator with the same minimiser as the case, or None."""
    if case.fun is logistic_loss and isinstance(case.term, L1):
        penalty = case.term.strength * len(case.args[1])
        settings: dict[str, Any] = {"C": 1 / penalty, "solver": "liblinear"}
        if hasattr(LogisticRegression(), "alpha"):  # Version 1.10 replaces both.
            settings = {"alpha": penalty, "solver": "newton-cd-gram"}
        return LogisticRegression(fit_intercept=False, l1_ratio=1, random_state=0, **settings)
    if case.fun is least_squares_loss and isinstance(case.term, L1):
        return Lasso(case.term.strength, precompute=True, max_iter=100_000, fit_intercept=False)
    if case.fun is least_squares_loss and case.term == Box(0, np.inf):
        return LinearRegression(positive=True, fit_intercept=False)
    return None


def scikit_learn(case: Case) -> Run | None:
    """scikit-learn, where it has such a model.

    Each estimator's ``tol`` means something else, so trial fits, off the clock, lower it from the
    usual 1e-4 until the harness's test passes, and then choose between one BLAS thread and all.
    """
    if (estimator := _estimator(case)) is None:
        return None
    features, targets = map(np.array, case.args)

    def run() -> Outcome:
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            estimator.fit(features, targets)
        weights = jnp.asarray(estimator.coef_.T.reshape(case.x0.shape))
        return Outcome(weights, False, np.max(getattr(estimator, "n_iter_", 0)), 0)

    def run_on_one_thread() -> Outcome:
        with one_blas_thread():
            return run()

    for tol in 10.0 ** -np.arange(4, 13) if hasattr(estimator, "max_iter") else []:
        estimator.set_params(tol=tol)
        deadline = timeit.default_timer() + _TRIAL_SECONDS
        if case.check(run().params)[1] <= case.tol or timeit.default_timer() > deadline:
            break
    return min(
        run, run_on_one_thread, key=lambda call: min(timeit.repeat(call, number=1, repeat=3))
    )
