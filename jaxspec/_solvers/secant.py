"""What one quasi-Newton step shows of the curvature."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import vector
from jaxspec._linalg.vector import Vector
from jaxspec._solvers.preconditioner import Preconditioner
from jaxspec._step.linesearch import Search
from jaxspec._step.problem import Point


class Secant(NamedTuple):
    """A step along −M g, with M the estimate of the inverse Hessian."""

    step: Vector  # s
    change: Vector  # y
    product: jax.Array  # sᵀy
    scale: jax.Array  # the textbook γ, which fits this pair alone
    best_size: jax.Array  # b: the multiple of −M g where a parabola along the step is least
    size: jax.Array  # the step taken, as a multiple of the first trial
    initial_share: jax.Array  # the preconditioner's share of gᵀMg
    valid: jax.Array  # whether the pair may be used
    safeguarded: jax.Array  # whether no multiple of −M g would do, so that M is wrong


def measure(
    old: Point, found: Search, start: Preconditioner, first: jax.Array, from_pairs: jax.Array
) -> Secant:
    """Return what a search showed.

    Args:
        old: Where it began.
        found: Its outcome.
        start: The preconditioner under M.
        first: Its first trial, as a multiple of −M g.
        from_pairs: The part of gᵀMg that came from the memory.
    """
    new = found.point
    # Scaling both by about 1/|y| changes nothing but keeps yᵀy in range, whatever f's scale.
    unit = 1 / (new.grad_norm + old.grad_norm)
    step = vector.scale(unit, vector.sub(new.x, old.x))
    change = vector.scale(unit, vector.sub(new.gradient, old.gradient))
    # With a prox too, the step is a multiple of −M times this.
    slope = old._replace(subgradient=new.subgradient).slope
    product, y_m_y, descent = vector.dots(
        (step, change), (change, start.unscaled(change)), (step, slope)
    )
    # For s = −t M g, the slope along s goes from gᵀs to gᵀs + sᵀy, and so reaches zero at
    # b = −t gᵀs / sᵀy. Also gᵀMg = −gᵀs / t, which gives the shares of it.
    scale, size = product / y_m_y, first * found.size
    return Secant(
        step=step,
        change=change,
        product=product,
        scale=scale,
        best_size=-size * unit * descent / product,
        size=found.size,
        initial_share=1 + from_pairs * size * unit / descent,
        valid=found.succeeded & (product > 0) & (scale > 0) & jnp.isfinite(scale + 1 / product),
        safeguarded=found.safeguarded,
    )
