"""The augmented Lagrangian of Powell, Hestenes and Rockafellar, as a problem of its own.

    L(x) = F(x) + Σ λ_i r_i + ½ ρ_i r_i²

The gap r_i is c_i(x) less the bound that c_i + λ_i / ρ_i is beyond, or else −λ_i / ρ_i. So ∇L is
∇F + Σ λ⁺_i ∇c_i with λ⁺ = λ + ρ r, which has the right sign. At a solution, ∇L and r vanish.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg.vector import Vector
from jaxspec._problem.constraints import Constraints
from jaxspec._problem.problem import Problem


class Weights(NamedTuple):
    """What defines L."""

    estimates: jax.Array  # λ
    penalties: jax.Array  # ρ
    of_objective: jax.Array  # 1, or 0 to leave F out

    def gaps(self, constraints: Constraints, values: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return r and λ⁺."""
        (estimates, penalties, _), (_, lower, upper, _) = self, constraints
        # Traced bounds cannot be refused if they cross. The least violation is then between them.
        lower, upper = (jnp.where(lower > upper, (lower + upper) / 2, b) for b in (lower, upper))
        above = estimates + penalties * (values - upper) >= 0
        below = estimates + penalties * (values - lower) <= 0
        beyond = values - jnp.where(above, upper, jnp.where(below, lower, 0))
        # The product passes a value that is not finite on to L.
        gaps = jnp.where(above | below, beyond, 0 * values - estimates / penalties)
        return gaps, jnp.where(above | below, estimates + penalties * gaps, 0)


def of(problem: Problem, weights: Weights) -> Problem:
    """Return the problem of minimising L."""
    objective, constraints, term = problem.objective, problem.constraints, problem.term
    assert constraints is not None

    def value(x: Vector) -> jax.Array:
        gaps = weights.gaps(constraints, constraints.values(x))[0]
        added = jnp.sum(gaps * (weights.estimates + weights.penalties / 2 * gaps))
        return weights.of_objective * objective.value(x) + added

    term = None if term is None else term.scaled(weights.of_objective)
    return Problem(objective.with_value(value, constraints.eps), term)
