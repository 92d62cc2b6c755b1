"""`scipy_method`: `minimize` as a custom method of `scipy.optimize.minimize`."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import Bounds, OptimizeResult, OptimizeWarning

from jaxspec import prox
from jaxspec._api import scipy_constraints
from jaxspec._api.host import HostFunction
from jaxspec._api.minimize import minimize
from jaxspec._api.scipy_functions import UserFunctions
from jaxspec._api.solvers import spectral_gd
from jaxspec._problem.constraints import Constraint
from jaxspec._solve.watch import Step
from jaxspec._status import Status
from jaxspec._tracing import wide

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
        fun: The objective. It is compiled if, given a NumPy vector, it leaves that alone and
            returns a JAX array. Any other is called as it is, on NumPy vectors.
        x0: The start.
        args: The objective's data, which it gets as they are.
        jac: The gradient, or True if `fun` returns it too. For a compiled objective, automatic
            differentiation stands in for one that JAX cannot trace. For any other objective,
            central differences stand in for a missing one.
        hess: Ignored. Hessian products come from the gradient.
        hessp: Ignored likewise.
        bounds: A `Bounds`, or a pair (min, max) for each entry, with None for no bound.
        constraints: A dict, a `LinearConstraint` or a `NonlinearConstraint`, or a list of them.
            Each function and its `jac` are treated as the objective's are.
        callback: `callback(xk)` or `callback(intermediate_result)`. It may raise StopIteration.
        tol: The bound on the gradient's Euclidean norm, as in `solve`.
        gtol: Another name for `tol`, which goes before it.
        maxiter: The limit on steps, which may be inf.
        disp: Whether to print the result.
        **options: `rank`, `memory`, `escape_saddles`, `hvp` and `chunk_size`, as in `minimize`.

    Returns:
        An `OptimizeResult` of NumPy values. Its `status` is a `Status` code, or 99 after a
        StopIteration. `njev` counts gradients, and `nhev` Hessian-vector products. `nfev` is
        `njev`, or for a NumPy objective the number of its calls. With constraints, `v` lists
        their multipliers as trust-constr does. `maxcv` and `constr_violation` are the violation.

    Notes:
        - Keep your data in NumPy arrays: a JAX array made without 64-bit mode has only float32's
          digits. If the objective shares an array with float32 code under `jit`, the call clears
          JAX's caches, or raises an error if that is not enough. `jax_enable_x64` avoids both.
        - An objective of operators alone, such as `x @ x`, counts as NumPy. Begin it with
          `x = jnp.asarray(x)` to have it compiled.
        - Without `jac`, a NumPy objective is called 2n + 1 times for each gradient. Expect more
          calls than from L-BFGS-B, mostly for the check, which a `tol` leaves out.
        - `shgo` takes only SciPy's own methods. `keep_feasible` is ignored, with a warning.
    """
    settings = {name: options.pop(name) for name in _OUR_OPTIONS if name in options}
    if unknown := [name for name, value in options.items() if value is not None]:
        warnings.warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, 3)
    if maxiter is not None:
        settings["max_steps"] = int(min(maxiter, _MOST)) if isinstance(maxiter, float) else maxiter
    x0, args = np.atleast_1d(np.asarray(x0, float)), args if isinstance(args, tuple) else (args,)
    sides, forms = _sides(bounds, x0), scipy_constraints.parse(constraints, x0.size)
    functions, start = UserFunctions(fun, jac, args, is_scalar=True), np.clip(x0, *sides)
    users = [functions, *(form[0] for form in forms if isinstance(form[0], UserFunctions))]
    with wide.mode() as examine:
        ready = {id(each): each.for_jax(start, sides, examine) for each in users}
        objective, hosts = ready[id(functions)], [each.host for each in users if each.host]
        result = minimize(
            objective,
            x0,
            tol=tol if gtol is None else gtol,
            prox=None if bounds is None else prox.box(*sides),
            constraints=[Constraint(ready.get(id(own), own), *rest) for own, *rest in forms],
            callback=None if callback is None else _as_callback(callback, hosts),
            **settings,
        )
        for host in hosts:
            if host.error is not None:
                raise host.error
        if functions.host is None:
            gradient = spectral_gd(objective, 0).init(result.params).point.gradient
        else:
            gradient = functions.host.value_and_slope(np.array(result.params))[1]
    if disp:
        print(result)
    status, on_host, more = Status(int(result.status)), functions.host, {}
    if forms:
        more = dict.fromkeys(["maxcv", "constr_violation"], np.float64(result.violation))
    return OptimizeResult(
        more | ({"v": list(map(np.array, result.multipliers))} if forms else {}),
        x=np.array(result.params),
        fun=np.float64(result.value),
        jac=np.array(gradient),
        success=bool(result.success),
        status=_STOPPED if status == Status.STOPPED else int(status),
        message=result.message,
        nit=int(result.num_steps),
        nfev=int(result.num_grads) if on_host is None else functions.num_calls + on_host.count,
        njev=int(result.num_grads),
        nhev=int(result.num_hvps),
    )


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


def _as_callback(callback: Callable[..., Any], hosts: list[HostFunction]) -> Callable[[Step], bool]:
    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # Some built-in callables have no signature.
        wants_result = False

    def report(step: Step) -> bool:
        if any(host.error is not None for host in hosts):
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
