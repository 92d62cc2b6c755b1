"""Why an iteration ended."""

import enum
from typing import Any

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

    @property
    def message(self) -> str:
        """What happened, and what to try."""
        return _MESSAGES[self]


def first_that_holds(cases: dict[Any, jax.Array], otherwise: Any) -> jax.Array:
    """Return the first code whose flag is set, as an int32."""
    return jnp.select(list(cases.values()), list(map(jnp.int32, cases)), jnp.int32(otherwise))


_MESSAGES = {
    Status.CONVERGED: "The gradient norm is within tol.",
    Status.MAX_STEPS: (
        "max_steps ran out. Raise it, resume with state=result.state, or raise rank or memory. "
        "If the value falls without end, the objective is unbounded below."
    ),
    Status.STALLED: (
        "No step makes progress. Usually tol is below the gradient's rounding error: raise it, "
        "leave it as None, or use float64. Otherwise the objective has a kink here (move it into a "
        "prox), its gradient is wrong or noisy, or a fixed damping does not suit it."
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
}

# What NON_FINITE says when the start was fine.
RAN_OFF = (
    "The objective seems unbounded below: the steps ran off to where it is NaN or infinite, or too "
    "steep for the floats, as a likelihood is when a variance collapses. Add a prior, or give its "
    "domain as a prox. Otherwise a fixed damping is too small or, with escape_saddles, the Hessian "
    "is not finite at the end, as that of a norm at zero is not."
)
# And when it was not.
BAD_START = (
    "The objective or its gradient is NaN or infinite at the start. Check the start and the data, "
    "and give the objective's domain as a prox."
)
