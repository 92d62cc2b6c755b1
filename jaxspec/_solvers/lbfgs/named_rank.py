"""What a named rank gets, within its frozen layout: textbook L-BFGS, and a place for W.

That layout has no room to learn anything step by step. With a prox it has no field for W either.
But the last vector of the basis is spare, since α is at least its eigenvalue, so a W other than I
takes its place. It cannot be mistaken for a unit vector: no entry is below 1, and one is above.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import block, lanes, pairs, scaling, vector
from jaxspec._linalg.block import Block, Operator
from jaxspec._linalg.lowrank import LowRank
from jaxspec._linalg.pairs import Pairs
from jaxspec._linalg.vector import Vector
from jaxspec._solvers.lbfgs.budget import USUAL_PAIRS
from jaxspec._solvers.lbfgs.preconditioner import Preconditioner
from jaxspec._solvers.lbfgs.prices import Plan
from jaxspec._solvers.lbfgs.secant import Secant
from jaxspec._solvers.method import Tally
from jaxspec._step.problem import Problem

# A line search that ends below this size, or above 1, shows that a few pairs are out of date.
_TRUSTED_SIZE = 0.3
# With ten pairs, a log-curvature that spreads less than this over the coordinates may be noise.
_NOISE = 1.25
# A coordinate with less than this of an even share of the pairs counts as not having moved.
_FLOOR = 1e-10
# After so many steps the scales are measured by products, and used if the typical coordinate
# has this many times the unit of the stiffest. A few soft ones are more likely flat for now than in
# other units.
_LONG_RUN = 100
_LEAST_SPREAD = {"float64": 1e3, "float32": 1e2}


def plan(rank: int, length: int | None, size: int) -> Plan:
    """Return the sizes for n = size."""
    return Plan(min(rank, size), USUAL_PAIRS if length is None else length)


class Textbook(NamedTuple):
    """A `Memory` of a few pairs, or none, which starts afresh at the first sign of change."""

    pairs: Pairs | None

    @property
    def length(self) -> int:
        return 0 if self.pairs is None else len(self.pairs.products)

    @property
    def first_size(self) -> float:
        return 1.0

    def solve(self, initial: Preconditioner, gradient: Vector) -> tuple[Vector, jax.Array]:
        if self.pairs is None:
            return initial.apply(gradient), jnp.zeros_like(initial.scale)
        return pairs.solve(self.pairs, initial.apply, gradient)

    def diagonal(self, initial: Preconditioner, like: Vector) -> Vector:
        return initial.diagonal(like)

    def learn(
        self, problem: Problem, initial: Preconditioner, secant: Secant
    ) -> tuple["Textbook", Preconditioner, bool]:
        stale = secant.safeguarded | (secant.size > 1) | (secant.size < _TRUSTED_SIZE)
        ring = None if self.pairs is None else secant.pushed(pairs.clear(self.pairs, stale))
        return Textbook(ring), initial._replace(scale=secant.scale), False

    def gains_from_refresh(self, rank: int, num_steps: jax.Array) -> bool:
        return True

    def measure_scales(
        self, hessian: Operator, old: Vector, allowed: Any, tally: Tally
    ) -> tuple[Vector, Any]:
        # Pairs are free, but show only a few decades. A long or failing run pays for probes.
        free = scaling.none(old) if self.pairs is None else scales_from_pairs(self.pairs)
        probe = allowed & ((tally.failures > 0) | (tally.count >= _LONG_RUN))
        measured, probes = scaling.equilibrate(hessian, old, probe)
        measured = scaling.at_least_one(measured)
        wide = scaling.typical(measured) > _LEAST_SPREAD[vector.dtype(old).name]
        return lanes.select(probe & wide, measured, free), probes

    def after_refresh(
        self, flag: jax.Array, old: Preconditioner, new: Preconditioner
    ) -> "Textbook":
        return self if self.pairs is None else Textbook(pairs.clear(self.pairs, flag))


def scales_from_pairs(ring: Pairs) -> Vector:
    """Return W from the curvature |y_i| / |s_i| that a full ring of pairs shows on each axis."""
    # log W is half the log of |s_i| / |y_i|, shrunk towards a constant by the share that is noise.
    size = vector.size(ring.steps) // len(ring.products)

    def log_shares(rows: Block) -> Vector:
        # Cleared pairs are still in the ring. They are too old for L-BFGS, but not for this.
        units = block.scale(1 / block.norms(rows), rows)
        return jax.tree.map(lambda x: jnp.log(jnp.mean(x * x, axis=0) + _FLOOR / size), units)

    logs = vector.scale(0.5, vector.sub(log_shares(ring.steps), log_shares(ring.changes)))
    mean = vector.total(jax.tree.map(jnp.sum, logs)) / size
    variance = vector.dot(logs, logs) / size - mean**2
    least = vector.least(logs)
    # The share of the variance that is not noise. An empty slot has made it NaN.
    trust = 1 - _NOISE**2 * (10 / len(ring.products)) / variance
    trusted = (trust > 0) & (trust < 1)
    return jax.tree.map(lambda x: jnp.where(trusted, jnp.exp(trust / 2 * (x - least)), 1), logs)


def scales_from_basis(stored: Preconditioner) -> Preconditioner:
    """Return a preconditioner with W in its own field, and an orthonormal basis again."""
    if stored.curvature is None:
        return stored
    values, basis = stored.curvature
    last = block.take(basis, -1)
    displaced = _is_scales(last)

    def complete(basis: Block) -> Block:
        spare = block.probe(last, 0)
        for _ in range(2):  # The second pass takes out the rounding error of the first.
            inside = block.dot(basis, spare).at[-1].set(0)
            spare = vector.sub(spare, block.combine(inside, basis))
        return _with_last(basis, vector.scale(1 / vector.norm(spare), spare))

    return stored._replace(
        curvature=LowRank(values, lanes.when(displaced, complete, basis)),
        scaling=lanes.select(displaced, last, scaling.none(last)),
    )


def scales_into_basis(initial: Preconditioner) -> Preconditioner:
    """Undo `scales_from_basis`."""
    assert initial.curvature is not None
    values, basis = initial.curvature
    last = lanes.select(_is_scales(initial.scaling), initial.scaling, block.take(basis, -1))
    return initial._replace(curvature=LowRank(values, _with_last(basis, last)), scaling=None)


def _is_scales(last: Vector) -> jax.Array:
    # The margin is for a unit vector of one entry, which may be rounded up.
    return (vector.least(last) >= 1) & (vector.largest(last) > 1 + 8 * vector.eps(last))


def _with_last(basis: Block, last: Vector) -> Block:
    return jax.tree.map(lambda rows, row: rows.at[-1].set(row), basis, last)
