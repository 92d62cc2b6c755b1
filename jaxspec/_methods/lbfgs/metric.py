"""M, the estimate of the inverse Hessian: a memory on top of the paper's preconditioner."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import block, broyden, lanes, lowrank, pairs, scaling, vector
from jaxspec._linalg.block import Block
from jaxspec._linalg.lowrank import LowRank
from jaxspec._linalg.pairs import Pairs
from jaxspec._linalg.vector import Map, Vector
from jaxspec._methods.lbfgs.budget import Plan


class Dense(NamedTuple):
    """A self-scaled BFGS matrix. Its fields are a stored format."""

    matrix: Block  # M, unless the age is zero
    age: jax.Array  # how many pairs it has taken in


class Metric(NamedTuple):
    """M starts as γ W (H + αI)⁻¹ W, and the memory corrects that."""

    curvature: LowRank | None  # H
    damping: jax.Array  # α, zero while nothing is known
    scale: jax.Array  # γ
    scales: Vector  # W
    memory: Pairs | Dense | None

    @property
    def rank(self) -> int:
        """τ."""
        return 0 if self.curvature is None else len(self.curvature.values)

    @property
    def is_full_rank(self) -> bool:
        """Whether H has room for the whole Hessian."""
        return self.rank == vector.size(self.scales)

    @property
    def plan(self) -> Plan:
        """Its sizes."""
        if isinstance(self.memory, Dense):
            return Plan(self.rank, None)
        return Plan(self.rank, 0 if self.memory is None else len(self.memory.products))

    @property
    def has_curvature(self) -> jax.Array:
        """Whether H is not zero."""
        return jnp.array(False) if self.curvature is None else self.curvature.values[0] > 0

    def precondition(self, rhs: Vector) -> Vector:
        """Return W (H + αI)⁻¹ W rhs."""

        def solve(curvature: LowRank | None) -> Vector:
            inverse = functools.partial(lowrank.solve, curvature, self.damping)
            return scaling.on_both_sides(self.scales, inverse)(rhs)

        if self.curvature is None or self.is_full_rank:
            return solve(self.curvature)
        return lanes.branch(self.has_curvature, lambda: solve(self.curvature), lambda: solve(None))

    def solve(self, precondition: Map, rhs: Vector) -> tuple[Vector, Any]:
        """Return M rhs, and the part of rhsᵀ M rhs that is known to come from the memory."""

        def initial(rhs: Vector) -> Vector:
            return vector.scale(self.scale, precondition(rhs))

        if isinstance(self.memory, Pairs):
            return pairs.solve(self.memory, initial, rhs)
        if self.memory is None:
            return initial(rhs), 0.0
        own = broyden.apply(self.memory.matrix, rhs)
        return lanes.select(self.memory.age == 0, initial(rhs), own), 0.0

    def without_memory(self, flag: Any) -> "Metric":
        """Return it with an empty memory if the flag is set."""
        memory = self.memory
        if isinstance(memory, Dense):
            return self._replace(memory=memory._replace(age=jnp.where(flag, 0, memory.age)))
        return self._replace(memory=None if memory is None else pairs.clear(memory, flag))

    def without_curvature(self, flag: jax.Array) -> "Metric":
        """Return it with H = 0 if the flag is set. The basis stays, to start a refresh from."""
        metric = self.without_memory(flag) if isinstance(self.memory, Dense) else self
        if self.curvature is None:
            return metric
        values = jnp.where(flag, 0, self.curvature.values)
        return metric._replace(curvature=self.curvature._replace(values=values))

    def restart(self, flag: jax.Array, damping: jax.Array, scales: Vector) -> "Metric":
        """Return M = W² / α if the flag is set."""
        return (
            self.without_memory(flag)
            .without_curvature(flag)
            ._replace(
                damping=jnp.where(flag, damping, self.damping),
                scale=jnp.where(flag, 1, self.scale),
                scales=lanes.select(flag, scales, self.scales),
            )
        )


def unknown(plan: Plan, like: Vector, seed: Any) -> Metric:
    """Return a metric of these sizes that knows nothing."""
    size, zero = vector.size(like), jnp.zeros((), vector.dtype(like))
    rank, length, curvature = min(plan.rank, size), plan.pairs, None
    if rank:
        basis = block.identity(like, rank) if rank == size else block.noise(like, rank, seed)
        curvature = LowRank(jnp.zeros(rank, zero.dtype), basis)
    memory: Pairs | Dense | None = pairs.init(like, length) if length else None
    if length is None:
        memory = Dense(block.zeros(like, size), jnp.int32(0))
    return Metric(curvature, zero, zero + 1, scaling.none(like), memory)
