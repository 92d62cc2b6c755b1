"""`least_squares` and its result."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax

from jaxspec._api import minimize as api
from jaxspec._linalg.vector import Vector
from jaxspec._methods import lbfgs
from jaxspec._methods.gauss_newton.cheapest import Cheapest
from jaxspec._methods.method import State
from jaxspec._problem import robust
from jaxspec._problem.problem import Problem
from jaxspec._problem.space import Params
from jaxspec._problem.squares import SumOfSquares
from jaxspec._problem.terms.term import Term
from jaxspec._solve import implicit
from jaxspec._solve.call import Setup
from jaxspec._solve.result import Result
from jaxspec._solve.solver import Solver, make_squares_solver
from jaxspec._solve.watch import Step
from jaxspec._status import FOR_RESIDUALS, Advice


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class LeastSquaresResult(Result):
    """The outcome of `least_squares` or `root`: a `Result` whose `value` is SciPy's cost.

    Attributes:
        residuals: What the function returns at `params`, before any robust loss.
    """

    residuals: Any

    def _advice(self) -> Advice:
        return FOR_RESIDUALS


class WithResiduals(NamedTuple):
    """The postprocessing of a solve that adds the residuals to its result."""

    def attach(self, problem: Problem, result: Result) -> tuple[Vector, jax.Array]:
        return implicit.attach(problem, result.params, result.value)

    def conclude(self, setup: Setup, x: Vector, result: Result) -> Result:
        return LeastSquaresResult(**vars(result), residuals=objective_of(setup).as_given(x))


def objective_of(setup: Setup) -> SumOfSquares:
    """Return the objective of a solve whose function returns residuals."""
    assert isinstance(setup.problem.objective, SumOfSquares)
    return setup.problem.objective


def cheapest_solver(residuals: Any, loss: Any, loss_scale: Any, prox: Any, has_aux: bool) -> Solver:
    """Return the solver that chooses its method by price, if the options are valid."""
    method = Cheapest(lbfgs.make_method(None, None, 0))
    return make_squares_solver(method, residuals, robust.check(loss, loss_scale), prox, has_aux)


def least_squares(
    residuals: Callable[..., Any],
    x0: Params,
    args: tuple[Any, ...] = (),
    *,
    loss: str | None = None,
    loss_scale: chex.Numeric = 1.0,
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
    """Minimise half the sum of the squares of `residuals(params, *args)`, from `x0`.

    It runs `gauss_newton`. Where that has dear steps, `spectral_lbfgs` goes first, or alone, as on
    a network. It works under `jit` and `vmap`, and its derivatives use the true Hessian.

    Args:
        residuals: Returns any pytree of real or complex arrays.
        x0: The start: any pytree, as in `solve`.
        args: The function's data, as in `solve`.
        loss: "huber", "soft_l1", "cauchy" or "arctan", as in SciPy: a residual r costs
            ½ C² ρ(|r / C|²). None or "linear" is ρ(z) = z.
        loss_scale: C, the size from which a residual counts as an outlier: SciPy's `f_scale`.
        prox: A term ψ from `jaxspec.prox`, such as bounds.
        tol: The bound on the gradient's Euclidean norm, as in `solve`.
        max_steps: The limit on steps.
        has_aux: Whether the function returns `(residuals, aux)`.
        history: Whether to record each step in `result.history`.
        progress: Whether to show a tqdm bar.
        callback: Python to call after each step, as in `solve`.
        stop: A traced rule for ending early, as in `solve`.
        state: An earlier result's state, to resume from.

    Notes:
        - The Jacobian is formed up to 32 params, or where it costs only a few gradients. If it
          costs more, the quasi-Newton method goes first. With thousands of params, conjugate
          gradients on products with J follow that. To choose yourself, pass `gauss_newton` to
          `solve`.
        - Without a Jacobian, a run ends `MAX_STEPS` after 40,000 to 60,000 products, or more with a
          larger `max_steps`. To end at a cost that is good enough, give a `stop`.
        - A far start can end `STALLED` on a plateau, as with `a * exp(b * x)` from ones. That is
          checked only where J is formed. There is no `escape_saddles`, so start a product of two
          params away from zero.
        - With bounds and a condition number near 1e12, up to one success in 150 is on the wrong
          bounds, with a cost that is up to a tenth too high.
        - In float32, residuals must be from 1e-15 to 1e18 in size, or the fit ends `NON_FINITE`. A
          complex residual counts as one, by its modulus.
    """
    solver = cheapest_solver(residuals, loss, loss_scale, prox, has_aux)
    monitoring = api.Monitoring(history, progress, callback, stop)
    return api.run(
        solver, x0, args, tol, max_steps, monitoring, state, postprocessing=WithResiduals()
    )
