"""Paige and Saunders's MINRES, for a symmetric operator H that may be indefinite.

Conjugate gradients break down on the optimality conditions of a constrained problem, where a
direction among the multipliers alone has no curvature.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import lanes, vector
from jaxspec._linalg.vector import Map, Vector


class _Carry(NamedTuple):
    """Each pair holds the older item first."""

    x: Vector
    residual: Vector
    lanczos: tuple[Vector, Vector]
    directions: tuple[Vector, Vector]
    beta: jax.Array  # the entry that couples the two Lanczos vectors
    cosines: tuple[jax.Array, jax.Array]  # of the rotations that make their matrix triangular
    sines: tuple[jax.Array, jax.Array]
    left: jax.Array  # the residual's norm, with a sign
    steps: jax.Array
    going: jax.Array


def solve(
    product: Map, rhs: Vector, bounds: Vector, active: jax.Array, *, max_steps: Any, flat: float
) -> tuple[Vector, jax.Array, jax.Array]:
    """Like `cg.solve`."""

    def step(old: _Carry) -> _Carry:
        (before, own), (c0, c1), (s0, s1) = old.lanczos, old.cosines, old.sines
        image = vector.add_scaled(product(own), -old.beta, before)
        alpha = vector.dot(own, image)
        image = vector.add_scaled(image, -alpha, own)
        beta = jnp.sqrt(vector.dot(image, image))
        following = vector.scale(vector.divide(jnp.ones_like(beta), beta), image)

        far, near = s0 * old.beta, c1 * c0 * old.beta + s1 * alpha
        unrotated = c1 * alpha - s1 * c0 * old.beta
        pivot = jnp.hypot(unrotated, beta)
        cosine, sine = unrotated / pivot, beta / pivot
        direction = jax.tree.map(
            lambda v, a, b: (v - far * a - near * b) / pivot, own, *old.directions
        )
        moves, left, steps = pivot > flat, -sine * old.left, old.steps + 1
        x = vector.add_scaled(old.x, cosine * old.left, direction)
        residual = vector.add_scaled(vector.scale(sine**2, old.residual), cosine * left, following)
        x, residual = lanes.select(moves, (x, residual), (old.x, old.residual))
        going = moves & ~vector.within(residual, bounds) & (steps < max_steps)
        pairs = (own, following), (old.directions[1], direction)
        return _Carry(x, residual, *pairs, beta, (c1, cosine), (s1, sine), left, steps, going)

    length, zeros = vector.norm(rhs), vector.zeros_like(rhs)
    zero, first = jnp.zeros_like(length), vector.scale(1 / length, rhs)
    rotations, going = ((zero + 1, zero + 1), (zero, zero)), active & ~vector.within(rhs, bounds)
    start = _Carry(
        zeros, rhs, (zeros, first), (zeros, zeros), zero, *rotations, length, jnp.int32(0), going
    )
    end = lanes.repeat(lambda carry: carry.going, step, start)
    return end.x, vector.within(end.residual, bounds), end.steps
