"""A damping read from the end of the tracked spectrum, for those who give none."""

import jax
import jax.numpy as jnp

from jaxspec._linalg import lanes, lowrank, power, vector
from jaxspec._linalg.lowrank import LowRank
from jaxspec._linalg.power import Eigenbasis
from jaxspec._linalg.vector import Vector
from jaxspec._methods import damping as damping_rules


def split(basis: Eigenbasis, rank: int) -> tuple[LowRank, jax.Array]:
    """Return the first `rank` pairs as H, and a bound on the size of the other eigenvalues."""
    curvature = power.positive_part(basis)
    assert curvature is not None
    values = curvature.values
    rounding = 16 * float(jnp.finfo(values.dtype).eps) * values[0]
    bound = jnp.maximum(jnp.maximum(values[-1], basis.shift), rounding)
    return curvature._replace(values=values.at[rank:].set(0)), bound


def solve(curvature: LowRank, bound: jax.Array, x: Vector, rhs: Vector) -> tuple[Vector, jax.Array]:
    """Return (H + αI)⁻¹ rhs and α, which is the bound unless that step exceeds 1 + |x|.

    Where the loss is flat, as Huber's is far out, the spectrum says nothing of a safe length.
    """
    cautious = damping_rules.cautious(vector.smooth_norm(rhs), x)
    safe = jnp.fmax(cautious, damping_rules.least(bound.dtype))

    def step(damping: jax.Array) -> tuple[Vector, jax.Array]:
        return lowrank.solve(curvature, damping, rhs), damping

    first = step(jnp.where(bound > 0, bound, safe))
    too_long = ~(vector.norm(first[0]) <= vector.extent(x)) & (first[1] < safe) & jnp.isfinite(safe)
    return lanes.branch(too_long, lambda: lanes.select(too_long, step(safe), first), lambda: first)
