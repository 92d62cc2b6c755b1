"""What one quasi-Newton step shows of the curvature."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import pairs, vector
from jaxspec._linalg.pairs import Pairs
from jaxspec._linalg.vector import Vector
from jaxspec._solvers.lbfgs.preconditioner import Preconditioner
from jaxspec._step.linesearch import Search
from jaxspec._step.problem import Point, Problem


class Secant(NamedTuple):
    """A step along −M g, with M the estimate of the inverse Hessian."""

    step: Vector  # s
    change: Vector  # y
    product: jax.Array  # sᵀy
    slope: Vector  # at the step's end, and zero in the entries that a prox holds
    scale: jax.Array  # the textbook γ, which fits this pair alone
    best_size: jax.Array  # b: the multiple of −M g where a parabola along the step is least
    size: jax.Array  # the step taken, as a multiple of the first trial
    initial_share: jax.Array  # the preconditioner's share of gᵀMg
    valid: jax.Array  # whether the pair may be used
    safeguarded: jax.Array  # whether no multiple of −M g would do, so that M is wrong
    failed: jax.Array  # whether no other step would do either

    def pushed(self, ring: Pairs) -> Pairs:
        """Return the ring with this pair in it, if that is valid."""
        return pairs.push(ring, self.step, self.change, self.product, self.valid)


def measure(
    problem: Problem,
    old: Point,
    found: Search,
    start: Preconditioner,
    first: Any,
    from_pairs: jax.Array,
    active: jax.Array,
) -> Secant:
    """Return what a search showed.

    Args:
        problem: F.
        old: Where it began.
        found: Its outcome.
        start: The preconditioner under M.
        first: Its first trial, as a multiple of −M g.
        from_pairs: The part of gᵀMg that came from the memory.
        active: False in lanes that took no step.
    """
    new = found.point
    step, (change, after) = vector.sub(new.x, old.x), _slopes(problem, old, new, start)
    # Scaling both by about 1/|y| changes nothing but keeps yᵀy in range, whatever f's scale.
    unit = 1 / (new.grad_norm + old.grad_norm)
    step, change = vector.scale(unit, (step, change))
    product, y_m_y = vector.dots((step, change), (change, start.unscaled(change)))
    descent = unit * found.slope
    scale, size = product / y_m_y, first * found.size
    valid = found.succeeded & (product > 0) & (scale > 0) & jnp.isfinite(scale + 1 / product)
    # A step with no positive curvature gives no γ, so the next one tries twice as far.
    doubled = jnp.where(found.succeeded, 2 * found.size * start.scale, start.scale)
    # For s = −t M g, the slope along s goes from gᵀs to gᵀs + sᵀy, and so reaches zero at
    # b = −t gᵀs / sᵀy. Also gᵀMg = −gᵀs / t, which gives the shares of it.
    return Secant(
        step=step,
        change=change,
        product=product,
        slope=after,
        scale=jnp.where(valid, scale, doubled),
        best_size=-size * unit * descent / product,
        size=found.size,
        initial_share=jnp.maximum(1 + from_pairs * size * unit / descent, 0),
        valid=valid,
        safeguarded=found.safeguarded,
        failed=active & ~found.succeeded,
    )


def _slopes(
    problem: Problem, old: Point, new: Point, start: Preconditioner
) -> tuple[Vector, Vector]:
    """Return y, and the slope at the step's end."""
    change, term = vector.sub(new.gradient, old.gradient), problem.separable
    if problem.term is None:
        return change, new.gradient
    if term is None:
        acted = jax.tree.map(lambda force: force != 0, new.subgradient)
        return change, vector.without(acted, new.gradient)
    if term.curvature is not None:
        change = vector.add(change, vector.multiply(term.curvature, vector.sub(new.x, old.x)))
    # The memory is to learn the Hessian of the entries that move, which spares the next steps
    # their search for forces. But H couples those to the rest, and pairs must not contradict it.
    touches = term.piece(old.x, old.gradient).touches(old.x)
    unseen = jax.tree.map(
        lambda a, b, t: t & (a == b) & ~start.has_curvature, old.x, new.x, touches
    )
    return vector.without(unseen, change), new.slope
