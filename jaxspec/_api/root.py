"""`root`."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp

from jaxspec import _checks
from jaxspec._api import minimize as api
from jaxspec._api.least_squares import LeastSquaresResult, objective_of
from jaxspec._linalg.vector import Vector
from jaxspec._methods.gauss_newton import roots
from jaxspec._methods.method import State
from jaxspec._problem.problem import Problem
from jaxspec._problem.space import Params
from jaxspec._problem.terms.term import Term
from jaxspec._solve.call import Setup
from jaxspec._solve.result import Result
from jaxspec._solve.solver import make_squares_solver
from jaxspec._solve.watch import Step
from jaxspec._status import FOR_ROOTS, Advice, Status


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class RootResult(LeastSquaresResult):
    """The outcome of `root`."""

    def _advice(self) -> Advice:
        return FOR_ROOTS


class _AsRoot(NamedTuple):
    """The postprocessing of `root`."""

    def for_derivatives(self, problem: Problem, result: Result) -> Problem:
        # Weights do not move a root, and without them its Hessian would lose the small equations.
        weights = jnp.where(result.success, result.state.weights, 1)
        return roots.with_weights(problem, weights, result.params)

    def conclude(self, setup: Setup, x: Vector, result: Result) -> Result:
        status = jnp.where(
            result.status == Status.STALLED.value, Status.NOT_A_ROOT.value, result.status
        )
        result = dataclasses.replace(result, status=status)
        return RootResult(**vars(result), residuals=objective_of(setup).as_given(x))


def root(
    fun: Callable[..., Any],
    x0: Params,
    args: tuple[Any, ...] = (),
    *,
    prox: Term | None = None,
    tol: chex.Numeric | None = None,
    max_steps: int = api.MAX_STEPS,
    has_aux: bool = False,
    history: bool = False,
    progress: bool = False,
    callback: Callable[[Step], Any] | None = None,
    stop: Callable[[Step], Any] | None = None,
    state: State = None,
) -> LeastSquaresResult:
    """Solve `fun(params, *args) = 0` from `x0`, by Gauss-Newton steps.

    Success means that each residual vanishes to within its own rounding error, whatever the units
    of the equations and of the params. A least square that is no zero ends `Status.NOT_A_ROOT`.
    It works under `jit`, `vmap` and `grad`.

    Args:
        fun: Returns any pytree of real or complex arrays, with any number of entries.
        x0: The start: any pytree, as in `solve`.
        args: The function's data, as in `solve`.
        prox: A constraint from `jaxspec.prox`, such as bounds.
        tol: Also succeed once the residuals' Euclidean norm is within this. Give it for a function
            with more error than rounding, such as one with an adaptive solver inside.
        max_steps: The limit on steps.
        has_aux: Whether `fun` returns `(residuals, aux)`.
        history: Whether to record each step in `result.history`.
        progress: Whether to show a tqdm bar.
        callback: Python to call after each step, as in `solve`.
        stop: A traced rule for ending early, as in `solve`.
        state: An earlier result's state, to resume from.
    """
    method = roots.Root(None if tol is None else _checks.nonnegative("tol", tol, finite=False))
    solver = make_squares_solver(method, fun, None, prox, has_aux)
    monitoring = api.Monitoring(history, progress, callback, stop)
    return api.run(solver, x0, args, None, max_steps, monitoring, state, postprocessing=_AsRoot())
