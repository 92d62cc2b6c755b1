"""What a step needs of its curvature, whether the Jacobian is formed or not."""

from typing import Any, NamedTuple, Protocol

import jax

from jaxspec._linalg.lowrank import LowRank
from jaxspec._linalg.vector import Vector
from jaxspec._problem.problem import Point, Problem, Proposal, Trial
from jaxspec._problem.squares import Residuals, SumOfSquares


class Request(NamedTuple):
    """The system (W B W + diag(shift)) z = W rhs, whose solution is wanted as the step W z."""

    rhs: Vector
    scales: Vector  # W. It is zero where the step must be.
    shift: Vector
    exact: jax.Array  # whether B is to be JᵀJ alone, and the solve accurate


class Solution(NamedTuple):
    """The step."""

    step: Vector
    solved: Any
    num_products: Any


class Model(Protocol):
    """B, which is JᵀJ or better, around one point."""

    def multiply(self, step: Vector, exact: jax.Array) -> Vector:
        """Return B times a step."""

    def solve(self, request: Request, active: jax.Array) -> Solution:
        """Solve with B."""

    def low_rank(self) -> LowRank:
        """Return the paper's H for JᵀJ in the params' own units."""

    def attempt(
        self, problem: Problem, origin: Point, proposal: Proposal
    ) -> tuple[Trial, Any, Any]:
        """Evaluate a step. Also return the curvature to keep if it is taken, and the products."""


def residuals_of(problem: Problem, like: Vector) -> Residuals:
    """Return the residuals of a problem whose objective is a sum of squares."""
    assert isinstance(problem.objective, SumOfSquares)
    return problem.objective.residuals(like)
