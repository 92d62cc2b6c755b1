"""What the method asks of its memory, which turns the preconditioner into an inverse Hessian M."""

from typing import Any, Protocol, Self

import jax

from jaxspec._linalg.block import Operator
from jaxspec._linalg.pairs import Pairs
from jaxspec._linalg.vector import Vector
from jaxspec._solvers.lbfgs.preconditioner import Preconditioner
from jaxspec._solvers.lbfgs.secant import Secant
from jaxspec._solvers.method import Tally
from jaxspec._step.problem import Problem


class Memory(Protocol):
    """What has been learnt from the steps, and every decision that depends on how it is kept."""

    @property
    def length(self) -> int | None:
        """How many pairs it keeps, or None for a matrix."""

    @property
    def pairs(self) -> Pairs | None:
        """The pairs, if it keeps any. The dual of a composite step needs them."""

    @property
    def first_size(self) -> Any:
        """The multiple of −M g to try first."""

    def solve(self, initial: Preconditioner, gradient: Vector) -> tuple[Vector, jax.Array]:
        """Return M g, and the part of gᵀMg that is known to come from the steps."""

    def diagonal(self, initial: Preconditioner, like: Vector) -> Vector:
        """Return an estimate of M's diagonal."""

    def learn(
        self, problem: Problem, initial: Preconditioner, secant: Secant
    ) -> tuple[Self, Preconditioner, Any]:
        """Take in a step. Also return the next preconditioner, and whether H proved stale."""

    def gains_from_refresh(self, rank: int, num_steps: jax.Array) -> Any:
        """Return whether a new H can still add to what it knows."""

    def measure_scales(
        self, hessian: Operator, old: Vector, allowed: Any, tally: Tally
    ) -> tuple[Vector, Any] | None:
        """Return a W for a refresh below full rank and its products, or None if it learns W."""

    def after_refresh(self, flag: jax.Array, old: Preconditioner, new: Preconditioner) -> Self:
        """Make way for a new preconditioner, if the flag is set."""
