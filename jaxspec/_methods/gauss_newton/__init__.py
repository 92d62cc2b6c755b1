"""`gauss_newton`: the paper's step for a sum of squares, with JᵀJ in the place of H.

Read `step` first. Its curvature is `formed` or `matrix_free`, as `choice` decides, and `proposal`
keeps it to a prox. `cheapest` may let the quasi-Newton method go first, and `roots` runs the same
steps on equations.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax

from jaxspec import _checks
from jaxspec._methods.gauss_newton import choice, step
from jaxspec._methods.gauss_newton.formed import Formed
from jaxspec._methods.gauss_newton.matrix_free import MatrixFree
from jaxspec._methods.gauss_newton.step import GaussNewtonState
from jaxspec._methods.method import State
from jaxspec._methods.solver import Solver
from jaxspec._methods.squares import make_squares_solver
from jaxspec._problem import robust
from jaxspec._problem.problem import Point, Problem
from jaxspec._problem.terms.term import Term


class GaussNewton(NamedTuple):
    """The method and its option."""

    matrix_free: bool | None = None

    def init(self, point: Point, problem: Problem | None, like: State = None) -> State:
        matrix_free = self.matrix_free
        if matrix_free is None and problem is not None:
            matrix_free = not choice.forms_jacobian(problem, point.x)
        elif matrix_free is None:
            matrix_free = not isinstance(getattr(like, "curvature", None), Formed)
        return step.first(point, (MatrixFree if matrix_free else Formed).blank(point.x))

    def step(self, problem: Problem, state: GaussNewtonState, active: jax.Array) -> State:
        return step.take(problem, state, active)

    def answers(self, state: GaussNewtonState) -> tuple[Point, ...]:
        return (state.point,)


def gauss_newton(
    residuals: Callable[..., Any],
    *,
    loss: str | None = None,
    loss_scale: chex.Numeric = 1.0,
    prox: Term | None = None,
    has_aux: bool = False,
    matrix_free: bool | None = None,
) -> Solver:
    """Return the Levenberg-Marquardt method, x⁺ = x − (JᵀJ + α D²)⁻¹ Jᵀr, with an adaptive α.

    D holds the norms of the Jacobian's columns, so the params' units do not matter. A formed
    Jacobian comes with a secant estimate of the rest of the Hessian, for large residuals. Without
    one, conjugate gradients find the step, with the top eigenpairs of JᵀJ as their preconditioner.

    Args:
        residuals: `residuals(params, *args)`, as in `least_squares`.
        loss: A robust loss, as in `least_squares`.
        loss_scale: The size of a residual from which that takes effect.
        prox: A term ψ from `jaxspec.prox`. Bounds, `l1` and `elastic_net` are fast.
        has_aux: Whether the function returns `(residuals, aux)`.
        matrix_free: Whether to do without the Jacobian. None forms it where that pays, within 2²⁵
            numbers or 32 columns. True or False fixes the state's layout for good.
    """
    method = GaussNewton(None if matrix_free is None else _checks.flag("matrix_free", matrix_free))
    return make_squares_solver(method, residuals, robust.check(loss, loss_scale), prox, has_aux)
