"""`scipy_method`: `minimize` as a custom method of `scipy.optimize.minimize`."""

import functools
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import Bounds, OptimizeResult, OptimizeWarning

from jaxspec import _checks, prox
from jaxspec._api.host import Evaluate, HostObjective, host_value, shaped_like
from jaxspec._api.minimize import minimize
from jaxspec._api.solvers import spectral_gd
from jaxspec._problem.objective import split_output
from jaxspec._problem.products import refusal
from jaxspec._solve.watch import Step
from jaxspec._status import Status
from jaxspec._tracing import capture, split_data

_OUR_OPTIONS = ("rank", "memory", "escape_saddles", "hvp", "chunk_size")
_STOPPED = 99  # SciPy's status after a callback has raised StopIteration
_MOST = 2**31 - 1  # steps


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
    maxiter: float | None = None,
    disp: bool = False,
    **options: Any,
) -> OptimizeResult:
    """Serve as `scipy.optimize.minimize(fun, x0, method=jaxspec.scipy_method)`.

    It computes in float64, whether or not JAX's 64-bit mode is on, and leaves that mode as it is.

    Args:
        fun: The objective. One that JAX cannot trace is called as it is, on NumPy vectors.
        x0: The start.
        args: The objective's data.
        jac: The gradient, or True if `fun` returns it too. For an objective that JAX can trace,
            automatic differentiation stands in for one that it cannot. For any other objective,
            central differences stand in for a missing one.
        hess: Ignored. Hessian products come from the gradient.
        hessp: Ignored likewise.
        bounds: A `Bounds`, or a pair (min, max) for each entry, with None for no bound.
        constraints: Refused unless it is empty.
        callback: `callback(xk)` or `callback(intermediate_result)`. It may raise StopIteration.
        tol: The bound on the gradient's Euclidean norm, as in `solve`.
        gtol: Another name for `tol`, which goes before it.
        maxiter: The limit on steps, which may be inf.
        disp: Whether to print the result.
        **options: `rank`, `memory`, `escape_saddles`, `hvp` and `chunk_size`, as in `minimize`.

    Returns:
        An `OptimizeResult` of NumPy values. Its `status` is a `Status` code, or 99 after a
        StopIteration. `njev` counts gradients, and `nhev` Hessian-vector products. `nfev` is
        `njev`, or for a NumPy objective the number of its calls.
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
        settings["max_steps"] = int(min(maxiter, _MOST)) if isinstance(maxiter, float) else maxiter
    x0, args = np.atleast_1d(np.asarray(x0, float)), args if isinstance(args, tuple) else (args,)
    sides = _sides(bounds, x0)
    with jax.enable_x64(True):
        host, traced = None, _traced(fun, jac, x0, args)
        if traced is None:
            host = HostObjective(_on_numpy(fun, jac, args), *sides)
            traced = host_value, (host.handle,)
        objective, args = traced
        result = minimize(
            objective,
            x0,
            args,
            tol=tol if gtol is None else gtol,
            prox=None if bounds is None else prox.box(*sides),
            callback=None if callback is None else _as_callback(callback, host),
            **settings,
        )
        if host is None:
            gradient = spectral_gd(objective, 0).init(result.params, *args).point.gradient
        elif host.error is None:
            gradient = host.value_and_grad(np.array(result.params))[1]
        else:
            raise host.error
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
        nfev=int(result.num_grads) if host is None else host.count,
        njev=int(result.num_grads),
        nhev=int(result.num_hvps),
    )


def _traced(
    fun: Any, jac: Any, x0: np.ndarray, args: tuple[Any, ...]
) -> tuple[Callable[..., Any], tuple[Any, ...]] | None:
    """Return the objective, with the user's gradient as its own, and its args. None needs NumPy."""
    if (both := _giving_both(fun, jac)) is not None:
        fun, jac = (lambda *inputs: both(*inputs)[0]), (lambda *inputs: both(*inputs)[1])
    traceable = _is_traceable(fun, x0, args)
    if args and not traceable:
        # NumPy may work on the data, so long as that is not traced.
        fun, jac, args = _bound(fun, args), _bound(jac, args) if callable(jac) else jac, ()
        traceable = _is_traceable(fun, x0, args)
    if not traceable:
        return None
    if not callable(jac):
        return fun, args
    if _is_traceable(jac, x0, args):
        return functools.partial(_with_gradient, fun, jac), args
    if _is_traceable(jax.grad(lambda *inputs: jnp.sum(fun(*inputs))), x0, args):
        return fun, args
    return None


def _giving_both(fun: Any, jac: Any) -> Any:
    """Return the function that gives the value and the gradient together, if there is one."""
    # For jac=True, SciPy wraps the function in a cache that compares NumPy arrays.
    if type(fun).__name__ == "MemoizeJac":
        return fun.fun
    return fun if jac is True else None


def _on_numpy(fun: Any, jac: Any, args: tuple[Any, ...]) -> Evaluate:
    if (both := _giving_both(fun, jac)) is not None:
        return _bound(both, args)
    return lambda x: (fun(x.copy(), *args), jac(x, *args) if callable(jac) else None)


def _bound(function: Any, args: tuple[Any, ...]) -> Callable[[Any], Any]:
    return lambda x: function(x, *args)


def _is_traceable(function: Any, x0: np.ndarray, args: tuple[Any, ...]) -> bool:
    data, rebuild = split_data(args)

    def traced(inputs: Any) -> None:
        # NumPy code may catch the tracer's error, and return a penalty that would be taken for f.
        if not _checks.is_traced(function(inputs[0], *rebuild(inputs[1]))):
            raise TypeError("The result does not depend on the input.")

    return refusal(traced, (x0, data)) is None


def _with_gradient(fun: Any, jac: Any, x: jax.Array, *args: Any) -> jax.Array:
    data, rebuild = split_data(args)
    # Their arrays become inputs of the rule, so that other data need no other program.
    functions = [capture(lambda x, data, f=f: f(x, *rebuild(data)), x, data) for f in (fun, jac)]
    run_fun, run_jac = (function.program.run for function in functions)

    @jax.custom_jvp
    def value(x: jax.Array, data: list[Any], constants: list[Any]) -> jax.Array:
        return split_output(run_fun(constants[0], x, data), has_aux=False)[0]

    @value.defjvp
    def slope(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
        x, data, constants = primals
        gradient, loss = jnp.asarray(run_jac(constants[1], x, data)), value(*primals)
        return loss, jnp.sum(shaped_like(gradient, x) * tangents[0]).astype(loss.dtype)

    return value(x, data, [function.constants for function in functions])


def _sides(bounds: Any, x0: np.ndarray) -> list[np.ndarray]:
    """Return the lower and the upper bound of each entry."""
    try:
        if bounds is None:
            bounds = Bounds()
        elif not isinstance(bounds, Bounds):
            pairs = [(-np.inf if a is None else a, np.inf if b is None else b) for a, b in bounds]
            bounds = Bounds(*np.array(pairs, float).reshape(-1, 2).T)
        return [
            np.broadcast_to(np.asarray(side, float), x0.shape) for side in (bounds.lb, bounds.ub)
        ]
    except (TypeError, ValueError):
        raise ValueError(
            f"`bounds` must be a Bounds, or a pair (min, max) for each of the {x0.size} entries."
        ) from None


def _as_callback(
    callback: Callable[..., Any], host: HostObjective | None
) -> Callable[[Step], bool]:
    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # Some built-in callables have no signature.
        wants_result = False

    def report(step: Step) -> bool:
        if host is not None and host.error is not None:
            return True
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
