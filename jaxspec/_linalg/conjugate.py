"""Preconditioned conjugate gradients."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import block, lanes, vector
from jaxspec._linalg.block import Operator
from jaxspec._linalg.vector import Vector


class Solved(NamedTuple):
    """An iterate, and why it is the last."""

    x: Vector
    residual: Vector
    direction: Vector  # the next to try, or the one that was refused
    curvature: jax.Array  # pᵀHp, for the last direction p that was tried
    softest: jax.Array  # the least |pᵀHp| / pᵀP⁻¹p so far, an estimate of PH's least eigenvalue
    steps: jax.Array
    converged: jax.Array
    refused: jax.Array  # whether it ended at a direction that was not `usable`


class _Carry(NamedTuple):
    end: Solved
    slope: jax.Array  # rᵀPr
    length: jax.Array  # pᵀP⁻¹p
    shortest: jax.Array  # of the step sizes so far
    longest: jax.Array
    going: jax.Array


def solve(
    product: Operator,
    rhs: Vector,
    precondition: Callable[[Vector], Vector],
    converged: Callable[[Vector, jax.Array], jax.Array],
    usable: Callable[[Vector, jax.Array, jax.Array], jax.Array],
    max_steps: Any,
    active: jax.Array,
    *,
    max_spread: float | None = None,
) -> Solved:
    """Solve H x = rhs. The scaled rhs should be of a size near 1, so that its squares are in range.

    Args:
        product: Multiplies by H.
        rhs: The right-hand side.
        precondition: Multiplies by P, a positive semi-definite estimate of H⁻¹.
        converged: Given the residual r and rᵀPr, says whether that is small enough.
        usable: Given a direction p, pᵀHp and pᵀr, says whether to step along p or to end.
        max_steps: The limit on products.
        active: False in lanes whose answer is not needed.
        max_spread: End once two step sizes differ by this factor, which is a sign of outliers.
    """

    def step(carry: _Carry) -> _Carry:
        old, slope, length, shortest, longest, going = carry
        image = block.apply_to_one(product, old.direction)
        curvature = vector.dot(old.direction, image)
        size = slope / curvature
        fine = usable(old.direction, curvature, slope) & jnp.isfinite(size)
        moving = going & fine
        x = lanes.select(moving, vector.add_scaled(old.x, size, old.direction), old.x)
        residual = lanes.select(moving, vector.add_scaled(old.residual, -size, image), old.residual)
        guess = precondition(residual)
        new_slope, steps = vector.dot(residual, guess), old.steps + going.astype(jnp.int32)
        ratio = new_slope / slope  # β
        direction = vector.add_scaled(guess, ratio, old.direction)
        end = Solved(
            x=x,
            residual=residual,
            direction=lanes.select(moving, direction, old.direction),
            curvature=jnp.where(going, curvature, old.curvature),
            softest=jnp.minimum(old.softest, jnp.where(moving, abs(curvature) / length, jnp.inf)),
            steps=steps,
            converged=converged(residual, new_slope),
            refused=old.refused | (going & ~fine),
        )
        again = moving & ~end.converged & (steps < max_steps)
        if max_spread is not None:
            shortest, longest = jnp.minimum(shortest, abs(size)), jnp.maximum(longest, abs(size))
            again &= longest < max_spread * shortest
        return _Carry(end, new_slope, new_slope + ratio**2 * length, shortest, longest, again)

    guess = precondition(rhs)
    slope = vector.dot(rhs, guess)
    one, done = jnp.ones_like(slope), converged(rhs, slope)
    first = Solved(
        vector.zeros_like(rhs), rhs, guess, one, jnp.inf * one, jnp.int32(0), done, jnp.array(False)
    )
    start = _Carry(first, slope, slope, jnp.inf * one, 0 * one, active & ~done)
    return lanes.loop(lambda carry: carry.going, step, start).end


def within(bounds: Vector) -> Callable[[Vector, jax.Array], jax.Array]:
    """Return the test that holds each entry of the residual to a bound of its own."""
    return lambda residual, _: vector.within(residual, bounds)
