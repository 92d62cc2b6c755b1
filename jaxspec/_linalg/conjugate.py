"""Conjugate gradients that hold each entry of the residual to a bound of its own."""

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
    direction: Vector  # the last one tried
    curvature: jax.Array  # of H along it
    steps: jax.Array
    converged: jax.Array
    refused: jax.Array  # whether it ended at a direction that was not `usable`


def solve(
    product: Operator,
    rhs: Vector,
    precondition: Callable[[Vector], Vector],
    bounds: Vector,
    usable: Callable[[Vector, jax.Array, jax.Array], jax.Array],
    max_steps: Any,
    active: jax.Array,
) -> Solved:
    """Solve H x = rhs. The scaled rhs should be of a size near 1, so that its squares are in range.

    Args:
        product: Multiplies by H.
        rhs: The right-hand side.
        precondition: Multiplies by a positive semi-definite estimate of H⁻¹.
        bounds: The size allowed to each entry of the residual.
        usable: Given a direction p, pᵀHp and pᵀr, says whether to step along p or to end.
        max_steps: The limit on products.
        active: False in lanes whose answer is not needed.
    """

    def step(carry: Any) -> Any:
        old, last_slope, going = carry
        guess = precondition(old.residual)
        slope = vector.dot(old.residual, guess)
        direction = vector.add_scaled(guess, slope / last_slope, old.direction)
        image = block.apply_to_one(product, direction)
        curvature = vector.dot(direction, image)
        fine = usable(direction, curvature, slope) & jnp.isfinite(slope / curvature)
        size = jnp.where(fine, slope / curvature, 0)
        x = vector.add_scaled(old.x, size, direction)
        residual = vector.add_scaled(old.residual, -size, image)
        converged = vector.within(residual, bounds)
        new = Solved(x, residual, direction, curvature, old.steps + 1, converged, ~fine)
        again = going & fine & ~converged & (new.steps < max_steps)
        return lanes.select(going, new, old), slope, again

    zero, one = vector.zeros_like(rhs), jnp.ones((), vector.dtype(rhs))
    start = Solved(zero, rhs, zero, one, jnp.int32(0), vector.within(rhs, bounds), jnp.array(False))
    return lanes.loop(lambda carry: carry[2], step, (start, one, active & ~start.converged))[0]
