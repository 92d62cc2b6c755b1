"""Which method a sum of squares gets, by the prices of their steps."""

import math

from jaxspec._linalg import vector
from jaxspec._linalg.vector import Vector
from jaxspec._methods.gauss_newton.model import residuals_of
from jaxspec._methods.lbfgs import budget
from jaxspec._problem.cost import MULTIPLY_ADD
from jaxspec._problem.problem import Problem

_FEW = 32  # params: the Jacobian takes no more memory than the preconditioner would
_JACOBIAN_BUDGET = 2**25  # numbers: 256 MiB in float64
# A step with the Jacobian does the work of about this many quasi-Newton steps, or products.
_WORTH = 100
# For a root it may cost this many for each unknown. Equations that come from a mesh are so badly
# conditioned in JᵀJ that conjugate gradients need no fewer.
_WORTH_PER_UNKNOWN = 20
# A Gauss-Newton run costs about so many Jacobians, or without them at the least so many gradients.
_JACOBIANS, _GRADIENTS = 8, 150
_EASY_RUN = 25  # the quasi-Newton steps that even an easy problem takes


def _is_small(problem: Problem, x: Vector) -> bool:
    return vector.size(x) <= _FEW and residuals_of(problem, x).by_columns


def _jacobian_price(problem: Problem, x: Vector) -> float:
    """Return the price of a step that forms J, in quasi-Newton steps."""
    residuals, size = residuals_of(problem, x), vector.size(x)
    if size * max(size, residuals.count) > _JACOBIAN_BUDGET:
        return math.inf
    algebra = MULTIPLY_ADD * size**2 * (residuals.count + 4 * size)
    return (residuals.jacobian_cost + algebra) / budget.step_price(problem.objective.cost(x), size)


def forms_jacobian(problem: Problem, x: Vector, *, for_root: bool = False) -> bool:
    """Return whether forming J pays, beside working with its products."""
    worth = max(_WORTH, for_root * _WORTH_PER_UNKNOWN * vector.size(x))
    return _is_small(problem, x) or _jacobian_price(problem, x) <= worth


def quasi_newton_budget(problem: Problem, x: Vector) -> int | None:
    """Return the gradients that the quasi-Newton method gets first, or None for no limit."""
    if problem.needs_dual:
        return None
    if _is_small(problem, x):
        return 0
    if forms_jacobian(problem, x):
        steps = int(_JACOBIANS * _jacobian_price(problem, x))
        return steps if steps > _EASY_RUN else 0
    residuals, size = residuals_of(problem, x), vector.size(x)
    if not (residuals.has_forward and residuals.has_reverse):
        return None
    # Conjugate gradients forget all at each step, so they win only where a memory would be short.
    cost = problem.objective.cost(x)
    plan = budget.choose(size, None, None, cost)
    return None if plan.is_long(size) else _GRADIENTS
