"""Derivatives of a constrained solution, from the optimality conditions on its active set.

The params and the multipliers together are a stationary point of the Lagrangian

    f(x) + Σ λ_i (c_i(x) − b_i) over the active constraints + ½ Σ λ_i² over the others,

where b_i is the bound that holds. So `implicit` serves, with an indefinite Hessian.
"""

from typing import Any

import jax
import jax.numpy as jnp

from jaxspec._linalg.vector import Vector
from jaxspec._problem.objective import Objective
from jaxspec._problem.problem import Problem
from jaxspec._problem.space import Space
from jaxspec._problem.terms.operators import is_number
from jaxspec._problem.terms.term import Proximal
from jaxspec._solve import implicit


def attach(
    problem: Problem, x: Vector, value: jax.Array, multipliers: jax.Array, units: Any
) -> tuple[Vector, jax.Array, jax.Array]:
    """Like `implicit.attach`, and return the multipliers too.

    `units` holds a typical curvature of f and a typical size of each multiplier, which even out the
    blocks of the Hessian.
    """
    objective, constraints, term = problem.objective, problem.constraints, problem.term
    assert constraints is not None
    curvature, units = units
    active = (multipliers != 0) | (constraints.lower == constraints.upper)
    bounds = jnp.where(multipliers > 0, constraints.upper, jnp.where(active, constraints.lower, 0))

    def lagrangian(both: tuple[Vector, jax.Array]) -> jax.Array:
        x, shares = both
        slopes = jnp.where(active, units * (constraints.values(x) - bounds), curvature * shares / 2)
        return objective.value(x) + jnp.sum(shares * slopes)

    both, eps = (x, multipliers / units), max(objective.eps, constraints.eps)
    joint = Objective(lagrangian, Space.of(both), hvp=objective.hvp, eps=eps)
    (x, shares), value = implicit.attach(
        Problem(joint, term and _on_first(term)), both, value, is_saddle=True
    )
    return x, value, jnp.where(active, units * shares, 0)


def _on_first(term: Proximal) -> Proximal:
    """Return the term as one of pairs, which leaves their second part free."""

    def prox(z: Any, step: Any) -> Any:
        return term.prox(z[0], step if is_number(step) else step[0]), z[1]

    return Proximal(prox, lambda both: term.value(both[0]), term.takes_steps)
