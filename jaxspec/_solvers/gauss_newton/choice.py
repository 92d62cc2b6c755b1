"""Which method a sum of squares gets, by the prices of their steps."""

from jaxspec._linalg import vector
from jaxspec._linalg.vector import Vector
from jaxspec._objective.cost import MULTIPLY_ADD
from jaxspec._solvers.gauss_newton.model import residuals_of
from jaxspec._solvers.lbfgs import budget, prices
from jaxspec._step.problem import Problem

_FEW = 32  # params: the Jacobian takes no more memory than the preconditioner would
_JACOBIAN_BUDGET = 2**25  # numbers: 256 MiB in float64
# A step with the Jacobian does the work of about this many quasi-Newton steps, or products.
_WORTH = 100
# For a root it may cost this many for each unknown. Equations that come from a mesh are so badly
# conditioned in JᵀJ that conjugate gradients need no fewer.
_WORTH_PER_UNKNOWN = 20


def forms_jacobian(problem: Problem, x: Vector, *, for_root: bool = False) -> bool:
    """Return whether forming J pays, beside working with its products."""
    residuals, size = residuals_of(problem, x), vector.size(x)
    if size <= _FEW and residuals.by_columns:
        return True
    if size * max(size, residuals.count) > _JACOBIAN_BUDGET:
        return False
    algebra = MULTIPLY_ADD * size**2 * (residuals.count + 4 * size)
    worth = max(_WORTH, for_root * _WORTH_PER_UNKNOWN * size)
    step = prices.plain_step(problem.objective.cost(x), size)
    return residuals.jacobian_cost + algebra <= worth * step


def prefers_gauss_newton(problem: Problem, x: Vector) -> bool:
    """Return whether Gauss-Newton is the better method, or else the quasi-Newton one."""
    if problem.needs_dual:
        return False
    if forms_jacobian(problem, x):
        return True
    residuals = residuals_of(problem, x)
    if not (residuals.has_forward and residuals.has_reverse):
        return False
    # Conjugate gradients forget all at each step, so they win only where a memory would be short.
    size, cost = vector.size(x), problem.objective.cost(x)
    plan = budget.choose(size, None, None, cost, needs_dual=False, wants_products=False)
    return not prices.is_long(size, plan.pairs)
