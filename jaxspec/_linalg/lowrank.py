"""The low-rank operator H, and the solve with H + αI."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import block, vector
from jaxspec._linalg.block import Block
from jaxspec._linalg.vector import Vector


class LowRank(NamedTuple):
    """H = Σ values[i] · v_i v_iᵀ, with orthonormal v_i and values ≥ 0. None stands for H = 0."""

    values: jax.Array
    vectors: Block


def multiply(curvature: LowRank | None, damping: jax.Array, vectors: Block) -> Block:
    """Return (H + damping · I) times each vector."""
    if curvature is None:
        return vector.scale(damping, vectors)
    inside = block.dot(vectors, curvature.vectors) * curvature.values
    return vector.add_scaled(block.combine(inside, curvature.vectors), damping, vectors)


def solve(curvature: LowRank | None, damping: jax.Array, rhs: Vector) -> Vector:
    """Return (H + damping · I)⁻¹ rhs in O(rank · n)."""
    if curvature is None:
        return vector.scale(1 / damping, rhs)
    values, vectors = curvature
    inside = block.dot(vectors, rhs)
    weights = inside / (values + damping)
    if block.spans_all(vectors):
        return block.combine(weights, vectors)
    if values.dtype != jnp.float64:
        # What rounding leaves of rhs inside the span would be divided by the damping alone,
        # so it is taken out in a second pass.
        rhs = vector.sub(rhs, block.combine(inside, vectors))
        inside = block.dot(vectors, rhs)
    # A ratio in [0, 1): unlike Woodbury's usual form, it allows zero eigenvalues.
    removed = inside * (values / (values + damping)) / damping
    weights = -removed if values.dtype == jnp.float64 else weights - removed
    return vector.add_scaled(block.combine(weights, vectors), 1 / damping, rhs)


def project(curvature: LowRank | None, rhs: Vector) -> Vector:
    """Return the projection of rhs onto the image of H."""
    if curvature is None:
        return vector.zeros_like(rhs)
    inside = jnp.where(curvature.values > 0, block.dot(curvature.vectors, rhs), 0)
    return block.combine(inside, curvature.vectors)
