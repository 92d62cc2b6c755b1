"""`root` and `fixed_point`."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from jaxspec import _checks
from jaxspec._api import minimize as api
from jaxspec._api.least_squares import LeastSquaresResult, objective_of
from jaxspec._linalg.vector import Vector
from jaxspec._methods.equations import FixedPoint, Root
from jaxspec._methods.gauss_newton.roots import RootState
from jaxspec._methods.method import State
from jaxspec._problem import parts
from jaxspec._problem.equations import equations_of
from jaxspec._problem.problem import Problem
from jaxspec._problem.space import Params
from jaxspec._problem.terms.term import Term
from jaxspec._solve import implicit, zeros
from jaxspec._solve.call import Setup
from jaxspec._solve.result import Result
from jaxspec._solve.solver import EquationsSolver, make_squares_solver
from jaxspec._solve.watch import Step
from jaxspec._status import FOR_ROOTS, Advice, Status, first_that_holds


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class RootResult(LeastSquaresResult):
    """The outcome of `root` or `fixed_point`."""

    def _advice(self) -> Advice:
        return FOR_ROOTS


class _AsRoot(NamedTuple):
    """The postprocessing of both."""

    def attach(self, problem: Problem, result: Result) -> tuple[Vector, jax.Array]:
        equations, x, success = equations_of(problem), result.params, result.success
        if not isinstance(result.state, RootState):
            return zeros.attach(equations, x), result.value
        # Weights do not move a root, and without them its Hessian would lose the small equations.
        # What rounding leaves of the residuals would give a curvature to a line of roots.
        weights = jnp.where(success, result.state.weights, 1)
        weighted = equations.weighted(x, weights, equations.has_exact_products(x) and success)
        return implicit.attach(problem._replace(objective=weighted), x, result.value)

    def conclude(self, setup: Setup, x: Vector, result: Result) -> Result:
        # At the limit, the steps that alone can rule out a root may not have run.
        at_limit = result.num_steps >= setup.task.max_steps
        failure = first_that_holds({Status.MAX_STEPS: at_limit}, Status.NOT_A_ROOT)
        status = jnp.where(result.status == Status.STALLED.value, failure, result.status)
        result = dataclasses.replace(result, status=status)
        return RootResult(**vars(result), residuals=objective_of(setup).as_given(x))


def root(
    fun: Callable[..., Any],
    x0: Params,
    args: tuple[Any, ...] = (),
    *,
    prox: Term | None = None,
    matrix_free: bool | None = None,
    preconditioner: Callable[..., Any] | None = None,
    tol: chex.Numeric | None = None,
    max_steps: int = api.MAX_STEPS,
    has_aux: bool = False,
    history: bool = False,
    progress: bool = False,
    callback: Callable[[Step], Any] | None = None,
    stop: Callable[[Step], Any] | None = None,
    state: State = None,
) -> LeastSquaresResult:
    """Solve `fun(params, *args) = 0` from `x0`.

    Success means that each residual vanishes to within its own rounding error, whatever the units
    of the equations and of the params. A least square that is no zero ends `Status.NOT_A_ROOT`.
    It works under `jit`, `vmap` and `grad`.

    A square system of over 200 unknowns gets Newton-Krylov steps. Any other gets Gauss-Newton
    steps, which also go on where those fail.

    Args:
        fun: Returns any pytree of real or complex arrays, with any number of entries.
        x0: The start: any pytree, as in `solve`.
        args: The function's data, as in `solve`.
        prox: A constraint from `jaxspec.prox`, such as bounds.
        matrix_free: Whether to do without the Jacobian. None chooses by size. True gives any square
            system Newton-Krylov steps.
        preconditioner: An approximate solve with the Jacobian, for those steps and the derivative:
            `preconditioner(vector)`, or `preconditioner(params, vector, *args)`. It is linear in
            the vector, which holds residuals in the shapes of the params, and returns the same.
        tol: Also succeed once the residuals' Euclidean norm is within this. Give it for a function
            with more error than rounding, such as one with an adaptive solver inside.
        max_steps: The limit on steps.
        has_aux: Whether `fun` returns `(residuals, aux)`.
        history: Whether to record each step in `result.history`.
        progress: Whether to show a tqdm bar.
        callback: Python to call after each step, as in `solve`.
        stop: A traced rule for ending early, as in `solve`.
        state: An earlier result's state, to resume from.

    Notes:
        - `jax.grad` uses the preconditioner's transpose. One that JAX cannot transpose, such as a
          bare callback, stands in for it, which is slow unless the Jacobian is symmetric.
        - Where there are many roots, the derivative is that of least norm. That of a large system
          is NaN if its linear solve fails.
        - An iteration cannot resolve an entry that is tiny beside the rest. So under Newton-Krylov
          steps, and in `fixed_point`, an equation that has fallen to half the digits of its first
          residual, or began at zero, is judged as if each entry had at least the typical size.
    """
    if matrix_free is not None:
        matrix_free = _checks.flag("matrix_free", matrix_free)
    if preconditioner is not None and matrix_free is False:
        raise ValueError("A `preconditioner` has no use with `matrix_free=False`.")
    plain = make_squares_solver(Root(_checked(tol), matrix_free), fun, None, prox, has_aux)
    solver = EquationsSolver(**vars(plain) | {"_hvp": _in_long_form(preconditioner)})
    monitoring = api.Monitoring(history, progress, callback, stop)
    return api.run(solver, x0, args, None, max_steps, monitoring, state, postprocessing=_AsRoot())


def _checked(tol: chex.Numeric | None) -> Any:
    return None if tol is None else _checks.nonnegative("tol", tol, finite=False)


def _in_long_form(preconditioner: Any) -> Any:
    """Return a preconditioner as a function of (params, vector, *args), or "auto" for none."""
    if preconditioner is None:
        return "auto"
    if not callable(preconditioner):
        raise TypeError(f"`preconditioner` must be a function of a vector, got {preconditioner!r}.")
    try:
        signature = inspect.signature(preconditioner)
        signature.bind(None)
        is_short = True
    except (TypeError, ValueError) as error:
        is_short = isinstance(error, ValueError)  # Some built-in callables have no signature.

    def apply(own: Callable[..., Any], params: Params, vector: Params, *args: Any) -> Params:
        image = own(vector) if is_short else own(params, vector, *args)
        _checks.like_params(
            parts.numbers(image), parts.numbers(vector), "`preconditioner` must return"
        )
        return image

    return Partial(apply, preconditioner)


def fixed_point(
    fun: Callable[..., Any],
    x0: Params,
    args: tuple[Any, ...] = (),
    *,
    tol: chex.Numeric | None = None,
    max_steps: int = api.MAX_STEPS,
    has_aux: bool = False,
    history: bool = False,
    progress: bool = False,
    callback: Callable[[Step], Any] | None = None,
    stop: Callable[[Step], Any] | None = None,
    state: State = None,
) -> LeastSquaresResult:
    """Solve `fun(params, *args) = params` from `x0`, by iteration with Anderson's acceleration.

    The result and its statuses are those of `root`, for the residuals `fun(params) - params`. While
    the iteration runs, `grad_norm` is their norm. If it fails, Gauss-Newton steps go on. It works
    under `jit`, `vmap` and `grad`.

    Args:
        fun: Returns a pytree like the params. It need not be a contraction.
        x0: The start: any pytree, as in `solve`.
        args: The function's data, as in `solve`.
        tol: Also succeed once the residuals' Euclidean norm is within this.
        max_steps: The limit on steps.
        has_aux: Whether `fun` returns `(params, aux)`.
        history: Whether to record each step in `result.history`.
        progress: Whether to show a tqdm bar.
        callback: Python to call after each step, as in `solve`.
        stop: A traced rule for ending early, as in `solve`.
        state: An earlier result's state, to resume from.
    """
    if not callable(fun):
        raise TypeError(f"`fun` must be a function fun(params, *args), got {fun!r}.")
    given = parts.split(x0)

    def gap(fun: Callable[..., Any], params: Params, *args: Any) -> Any:
        output = fun(params, *args)
        if has_aux and not (isinstance(output, tuple | list) and len(output) == 2):
            raise TypeError("With `has_aux=True`, `fun` must return a pair (params, aux).")
        image, own = map(given.free_part, (output[0] if has_aux else output, params))
        _checks.like_params(image, own, "`fun` must return", "For aux, set `has_aux=True`.")
        residuals = jax.tree.map(jnp.subtract, image, own)
        return (residuals, output[1]) if has_aux else residuals

    plain = make_squares_solver(FixedPoint(_checked(tol)), Partial(gap, fun), None, None, has_aux)
    solver = EquationsSolver(**vars(plain))
    monitoring = api.Monitoring(history, progress, callback, stop)
    return api.run(solver, x0, args, None, max_steps, monitoring, state, postprocessing=_AsRoot())
