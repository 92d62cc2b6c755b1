"""Why an iteration ended."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp


class Status(enum.IntEnum):
    """Why a solve ended. Compare with `result.status == Status.CONVERGED`, or `Status(code)`."""

    CONVERGED = 0
    MAX_STEPS = 1
    STALLED = 2
    NON_FINITE = 3
    SADDLE = 4
    STOPPED = 5
    NOT_A_ROOT = 6
    INFEASIBLE = 7

    @property
    def message(self) -> str:
        """What happened, and what to try."""
        return _MESSAGES[self]


def first_that_holds(cases: dict[Any, Any], otherwise: Any) -> jax.Array:
    """Return the first code whose flag is set, as an int32."""
    code = jnp.int32(otherwise)
    for case, flag in reversed(cases.items()):
        code = jnp.where(flag, jnp.int32(case), code)
    return code


_MESSAGES = {
    Status.CONVERGED: "The gradient norm is within tol.",
    Status.MAX_STEPS: (
        "max_steps ran out. Raise it, resume with state=result.state, or raise rank or memory. "
        "If the value falls without end, the objective is unbounded below."
    ),
    Status.STALLED: (
        "No step makes progress, though the point may be good. Usually rounding is the limit: use "
        "float64, or give a tol above result.grad_norm. Otherwise the objective has a kink here "
        "(move it into a prox), its gradient is wrong or noisy, or a fixed damping is unsuitable."
    ),
    Status.NON_FINITE: (
        "The objective or its gradient is NaN or infinite at the start: check that, and the data. "
        "Or the steps ran off to where it is, and the objective seems unbounded below."
    ),
    Status.SADDLE: (
        "The gradient is within tol, but this is a saddle. If max_steps ran out, raise it. "
        "Otherwise no step along the negative curvature lowers the objective: look for a kink, a "
        "NaN or a wrong custom derivative, use float64, or start from a random point."
    ),
    Status.STOPPED: "Your callback or stop ended the run. To go on, pass state=result.state.",
    Status.NOT_A_ROOT: (
        "The residuals are as small as they get nearby, but do not vanish: see result.residuals. "
        "There may be no root, or none within the bounds. Try another start, or least_squares if "
        "the equations cannot all hold. If the function is noisy, set tol above its noise."
    ),
    Status.INFEASIBLE: (
        "The constraints cannot all hold near here, and the params are where they are violated "
        "least: see result.violation. Look for two that contradict each other or the box. If they "
        "are not convex, try another start."
    ),
}


class Advice(NamedTuple):
    """What the results of one kind of problem say, where they know more than a status does."""

    messages: dict[Status, str]
    bad_start: str  # for NON_FINITE, when it was so at the start
    ran_off: str  # and when the start was fine


FOR_MINIMA = Advice(
    {},
    "The objective or its gradient is NaN or infinite at the start. Check the start and the data, "
    "and give the objective's domain as a prox.",
    "The objective seems unbounded below: the steps ran off to where it is NaN or infinite, or too "
    "steep for the floats, as a likelihood is when a variance collapses. Add a prior, or give its "
    "domain as a prox. Otherwise a fixed damping is too small or, with escape_saddles, the Hessian "
    "is not finite at the end, as that of a norm at zero is not.",
)
FOR_CONSTRAINTS = Advice(
    {
        Status.CONVERGED: "The constraints hold, and the Lagrangian's gradient is within tol.",
        Status.MAX_STEPS: (
            "max_steps ran out, and the params may not be feasible yet: see result.violation. "
            "Raise it, or resume with state=result.state. If the value falls without end, the "
            "objective is unbounded below on the feasible set."
        ),
        Status.STALLED: (
            "No step makes progress: see result.violation. Either tol is below the rounding error "
            "(leave it as None, or use float64), a function has a kink here (write abs or max as "
            "several constraints), or no multipliers exist, as where two constraints only touch."
        ),
    },
    "The objective, a constraint or a gradient is NaN or infinite at the start. Check the start "
    "and the data, and give the functions' domain as a prox.",
    "The objective seems unbounded below on the feasible set, or the steps ran into params where a "
    "function is NaN or infinite. Constraints are violated on the way, so give the functions' "
    "domain as a prox.",
)
FOR_RESIDUALS = Advice(
    {
        Status.MAX_STEPS: (
            "max_steps ran out. Raise it, resume with state=result.state, or start nearer. If a "
            "parameter grows without end, give it a bound."
        ),
        Status.STALLED: (
            "No step makes progress. The fit may be on a plateau, where a few points outweigh all "
            "others: start nearer, or give bounds. Otherwise tol is below the gradient's rounding "
            "error (leave it as None, or use float64), or the residuals have a kink or a wrong "
            "derivative."
        ),
    },
    "The residuals or their derivatives are NaN or infinite at the start. Look for NaN in the data "
    "(result.residuals shows where), a sigma that is not positive, or a start outside the model's "
    "domain. If their squares are out of the floats' range, rescale them or use float64.",
    "The steps ran into params where the residuals or their derivatives are NaN or infinite. Give "
    "the model's domain as bounds, with prox=jaxspec.prox.box(lower, upper).",
)
FOR_ROOTS = FOR_RESIDUALS._replace(
    messages=FOR_RESIDUALS.messages | {Status.CONVERGED: "The residuals vanish."}
)
