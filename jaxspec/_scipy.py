"""`scipy_method`: `minimize` as a custom method of `scipy.optimize.minimize`."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import Bounds, OptimizeResult, OptimizeWarning

from jaxspec import prox
from jaxspec._driver.api import minimize
from jaxspec._driver.watch import Step
from jaxspec._objective.objective import split_output
from jaxspec._objective.products import refusal
from jaxspec._solvers.gd import spectral_gd
from jaxspec._status import Status
from jaxspec._tracing import split_data

_OUR_OPTIONS = ("rank", "memory", "escape_saddles", "hvp", "chunk_size")
_STOPPED = 99  # SciPy's status after a callback has raised StopIteration


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    gtol: float | None = None,
    maxiter: int | None = None,
    disp: bool = False,
    **options: Any,
) -> OptimizeResult:
    """Serve as `scipy.optimize.minimize(fun, x0, method=jaxspec.scipy_method)`.

    It computes in float64, whether or not JAX's 64-bit mode is on, and leaves that mode as it is.

    Args:
        fun: The objective, written with `jax.numpy`.
        x0: The start.
        args: The objective's data.
        jac: The gradient, or True if `fun` returns it too. Without one that JAX can trace, the
            gradient comes from automatic differentiation.
        hess: Ignored. Hessian products come from the gradient.
        hessp: Ignored likewise.
        bounds: A `Bounds`, or a pair (min, max) for each entry, with None for no bound.
        constraints: Refused unless it is empty.
        callback: `callback(xk)` or `callback(intermediate_result)`. It may raise StopIteration.
        tol: The bound on the gradient's Euclidean norm, as in `solve`.
        gtol: Another name for `tol`, which goes before it.
        maxiter: The limit on steps.
        disp: Whether to print the result.
        **options: `rank`, `memory`, `escape_saddles`, `hvp` and `chunk_size`, as in `minimize`.

    Returns:
        An `OptimizeResult` of NumPy values. Its `status` is a `Status` code, or 99 after a
        StopIteration. `nfev` and `njev` count gradients, and `nhev` Hessian-vector products.
    """
    if constraints is not None and (not isinstance(constraints, tuple | list) or constraints):
        raise ValueError(
            "jaxspec.scipy_method takes `bounds` but no `constraints`. For a ball or a simplex, "
            'call jaxspec.minimize with a prox. Otherwise use method="SLSQP" or "trust-constr".'
        )
    settings = {name: options.pop(name) for name in _OUR_OPTIONS if name in options}
    if unknown := [name for name, value in options.items() if value is not None]:
        warnings.warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, 3)
    if maxiter is not None:
        settings["max_steps"] = int(maxiter) if isinstance(maxiter, float) else maxiter
    x0, args = np.atleast_1d(np.asarray(x0, float)), args if isinstance(args, tuple) else (args,)
    with jax.enable_x64(True):
        fun, jac = _apart(fun, jac)
        if args and _refusal(fun, x0, args) is not None:
            # NumPy may work on the data, so long as that is not traced.
            fun, jac, args = _bound(fun, args), _bound(jac, args) if callable(jac) else jac, ()
        objective = _objective(fun, jac, x0, args)
        result = minimize(
            objective,
            x0,
            args,
            tol=tol if gtol is None else gtol,
            prox=None if bounds is None else _box(bounds, x0),
            callback=None if callback is None else _as_callback(callback),
            **settings,
        )
        gradient = spectral_gd(objective, 0).init(result.params, *args).point.gradient
    if disp:
        print(result)
    status = Status(int(result.status))
    return OptimizeResult(
        x=np.array(result.params),
        fun=np.float64(result.value),
        jac=np.array(gradient),
        success=bool(result.success),
        status=_STOPPED if status == Status.STOPPED else int(status),
        message=result.message,
        nit=int(result.num_steps),
        nfev=int(result.num_grads),
        njev=int(result.num_grads),
        nhev=int(result.num_hvps),
    )


def _apart(fun: Any, jac: Any) -> tuple[Any, Any]:
    """Return the value and the gradient as two functions, if one gave both."""
    # For jac=True, SciPy wraps the function in a cache that compares NumPy arrays.
    if jac is True or (getattr(jac, "__self__", None) is fun and hasattr(fun, "fun")):
        both = fun if jac is True else fun.fun
        return (lambda *inputs: both(*inputs)[0]), (lambda *inputs: both(*inputs)[1])
    return fun, jac


def _bound(function: Any, args: tuple[Any, ...]) -> Callable[[Any], Any]:
    return lambda x: function(x, *args)


def _objective(fun: Any, jac: Any, x0: np.ndarray, args: tuple[Any, ...]) -> Callable[..., Any]:
    """Return the objective with the user's gradient as its own, if JAX can trace that."""
    if (error := _refusal(fun, x0, args)) is not None:
        fun(x0.copy(), *args)  # An error that is not JAX's is raised as itself.
        raise TypeError(
            "JAX cannot trace the objective. Write it with jax.numpy, with no NumPy calls on x, no "
            "Python `if` on its values and no assignment to its entries. Or wrap it in "
            'jax.pure_callback with a custom_vjp, or use method="L-BFGS-B".'
        ) from error
    if not callable(jac) or _refusal(jac, x0, args) is not None:
        return fun

    def objective(x: jax.Array, *args: Any) -> jax.Array:
        data, rebuild = split_data(args)

        @jax.custom_jvp
        def value(x: jax.Array, data: list[Any]) -> jax.Array:
            return split_output(fun(x, *rebuild(data)), has_aux=False)[0]

        @value.defjvp
        def slope(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
            gradient, loss = jnp.asarray(jac(primals[0], *rebuild(primals[1]))), value(*primals)
            if gradient.size != x0.size:
                raise ValueError(f"`jac` must return shape {x0.shape}, got {gradient.shape}.")
            return loss, jnp.sum(gradient.reshape(x0.shape) * tangents[0]).astype(loss.dtype)

        return value(x, data)

    return objective


def _refusal(function: Any, x0: np.ndarray, args: tuple[Any, ...]) -> Exception | None:
    data, rebuild = split_data(args)
    return refusal(lambda pair: function(pair[0], *rebuild(pair[1])), (x0, data))


def _box(bounds: Any, x0: np.ndarray) -> prox.Term:
    try:
        if not isinstance(bounds, Bounds):
            pairs = [(-np.inf if a is None else a, np.inf if b is None else b) for a, b in bounds]
            bounds = Bounds(*np.array(pairs, float).reshape(-1, 2).T)
        sides = [
            np.broadcast_to(np.asarray(side, float), x0.shape) for side in (bounds.lb, bounds.ub)
        ]
    except (TypeError, ValueError):
        raise ValueError(
            f"`bounds` must be a Bounds, or a pair (min, max) for each of the {x0.size} entries."
        ) from None
    return prox.box(*sides)


def _as_callback(callback: Callable[..., Any]) -> Callable[[Step], bool]:
    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # Some built-in callables have no signature.
        wants_result = False

    def report(step: Step) -> bool:
        try:
            if wants_result:
                so_far = OptimizeResult(x=step.params, fun=step.value, nit=int(step.num_steps))
                callback(intermediate_result=so_far)
            else:
                callback(step.params)
        except StopIteration:
            return True
        return False

    return report
