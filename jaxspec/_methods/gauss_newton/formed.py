"""Curvature from the whole Jacobian, which is formed at each trial point.

The Hessian is JᵀJ + S, where S = Σ rᵢ ∇²rᵢ. With large residuals S matters, and Gauss-Newton steps
converge only slowly. So S is learnt from the steps, and used while it predicts them better than
zero does (Dennis, Gay and Welsch, 1981).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec._linalg import block, cholesky, lanes, nystrom, vector
from jaxspec._linalg.lowrank import LowRank
from jaxspec._linalg.vector import Vector
from jaxspec._methods.gauss_newton.model import Request, Solution, residuals_of
from jaxspec._problem import squares
from jaxspec._problem.problem import Point, Problem, Proposal, Trial

# While a step gains more than this share of F, the residuals are shrinking, and S with them.
_FAST = 0.2
_BEND = 0.01  # S is rough, so D follows it only where it dwarfs a column


class Formed(NamedTuple):
    """The curvature at one point. Its fields are a stored format."""

    norms: Vector  # of J's columns
    factor: jax.Array  # a lower triangular L with L Lᵀ = JᵀJ
    second: jax.Array  # S
    uses_second: jax.Array

    @classmethod
    def blank(cls, x: Vector) -> "Formed":
        """Return one that knows nothing."""
        zeros = jnp.zeros((vector.size(x),) * 2, vector.dtype(x))
        return cls(vector.zeros_like(x), zeros, zeros, jnp.array(False))

    @property
    def stiffness(self) -> Vector:
        """The norm of each column, or a share of the root of its entry of S if that is more.

        Where a column vanishes but S does not, its param would take up the whole of every step.
        """
        bends = _BEND * jnp.sqrt(abs(block.diagonal(self.second)))
        return jax.tree.map(jnp.maximum, self.norms, block.from_coordinates(bends, self.norms))

    def _second(self, exact: jax.Array) -> jax.Array:
        return jnp.where(self.uses_second & ~exact, self.second, 0)

    def _gram_times(self, step: jax.Array) -> jax.Array:
        return jnp.sum(self.factor * jnp.sum(step[:, None] * self.factor, axis=0), axis=1)

    def multiply(self, step: Vector, exact: jax.Array) -> Vector:
        entries = block.coordinates(step)
        image = self._gram_times(entries) + jnp.sum(self._second(exact) * entries, axis=1)
        return block.from_coordinates(image, step)

    def solve(self, request: Request, active: jax.Array) -> Solution:
        rhs, scales, shift = map(block.coordinates, request[:3])
        roots = np.eye(len(shift), dtype=shift.dtype) * jnp.sqrt(shift)
        rows = jnp.concatenate([scales[:, None] * self.factor, roots], axis=1)
        lower = cholesky.of_gram(
            rows, active, scales[:, None] * self._second(request.exact) * scales
        )
        step = scales * jax.scipy.linalg.cho_solve((lower, True), scales * rhs)
        return Solution(block.from_coordinates(step, request.rhs), True, 0)

    def low_rank(self) -> LowRank:
        axes = block.identity(self.norms, len(self.factor))
        return nystrom.complete(block.matmul(self.factor, self.factor.T), axes)

    def attempt(
        self, problem: Problem, origin: Point, proposal: Proposal
    ) -> tuple[Trial, "Formed", Any]:
        x = problem.objective.space.round(proposal.x)
        residuals = residuals_of(problem, x)
        values, columns = residuals.jacobian(x)
        gradient = block.from_coordinates(block.dot(columns, values), x)
        trial = problem.attempt(origin, proposal, (vector.dot(values, values) / 2, gradient))
        # A start whose squares underflow would pass for a minimum. No step has left an infinite F.
        lost = (origin.loss == jnp.inf) & squares.underflow(values)
        point = trial.point._replace(grad_norm=jnp.where(lost, jnp.nan, trial.point.grad_norm))
        trial = trial._replace(point=point)
        factor = cholesky.of_gram(columns, trial.point.finite)
        new = self._replace(norms=block.from_coordinates(block.norms(factor), x), factor=factor)
        return trial, self._learn(new, origin, trial.point), residuals.passes

    def _learn(self, new: "Formed", origin: Point, point: Point) -> "Formed":
        """Return the new curvature, with an S that explains the gradient's change over the step."""
        step = block.coordinates(vector.sub(point.x, origin.x))
        change = block.coordinates(vector.sub(point.gradient, origin.gradient))
        unexplained = change - (self._gram_times(step) + new._gram_times(step)) / 2
        image = jnp.sum(self.second * step, axis=1)
        bend, found, claimed = vector.dots((step, change), (step, unexplained), (step, image))
        shrink = jnp.where(abs(found) < abs(claimed), abs(found / claimed), 1)
        error, direction = unexplained - shrink * image, change / bend
        half = jnp.outer(error - (found - shrink * claimed) / 2 * direction, direction)
        second = shrink * self.second + half + half.T
        slow = origin.loss - point.loss < _FAST * abs(origin.loss)
        learnt = new._replace(
            second=jnp.where(jnp.isfinite(second), second, 0),
            uses_second=slow & (abs(found - claimed) <= abs(found)),
        )
        return lanes.select(bend > 0, learnt, new)
