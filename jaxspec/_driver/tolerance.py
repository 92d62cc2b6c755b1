"""The default tolerance: a relative target, raised to the rounding floor if that is in the way."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxspec._linalg import block, lanes, vector
from jaxspec._linalg.vector import Vector
from jaxspec._step.problem import Point, Problem

# How many roundings a gradient may be off by. Its sums have many terms.
_MARGIN = 16.0


def _ratio(dtype: Any) -> float:
    return 1e-8 if dtype == jnp.float64 else 1e-5


def target(first: Point) -> jax.Array:
    """Return the tolerance to aim for. A far start has a huge gradient, which must not relax it."""
    return _ratio(first.loss.dtype) * jnp.minimum(1, first.grad_norm)


def abyss(first: Point) -> jax.Array:
    """Return a value so far below the start that only an unbounded objective reaches it."""
    scale = jnp.abs(first.loss) + first.grad_norm * (1 + vector.norm(first.x))
    return -scale / jnp.finfo(first.loss.dtype).eps ** 3


def ran_off(problem: Problem, first: Point, x: Vector, grad_norm: jax.Array) -> jax.Array:
    """Return whether x has grown out of all proportion while its gradient has not shrunk."""
    eps = problem.objective.space.eps
    far = vector.norm(x) > (1 + vector.norm(first.x)) / jnp.finfo(first.loss.dtype).eps ** 0.5
    return far & (grad_norm > max(_ratio(first.loss.dtype), 8 * eps) * first.grad_norm)


def rounding_floor(
    problem: Problem, x: Vector, loss: jax.Array, active: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return the gradient norm that rounding alone can explain at x, and the gradients spent.

    Rounding x moves the gradient by about eps·|H x|, entry by entry with random signs. Rounding
    the terms that cancel inside it adds about eps·√(λ·|f|). Both are measured over steps far
    longer than eps, so that the jump at a kink counts for next to nothing.
    """
    space = problem.objective.space
    step = space.eps ** (1 / 3)
    signs = jax.tree.map(lambda leaf: jnp.sign(leaf[0]), block.noise(x, 1, 0))
    # Coarse params are rounded once and then summed in a wider dtype, so they need less margin.
    unit = max(_MARGIN * float(jnp.finfo(space.dtype).eps), 2 * space.eps)

    def probe(carry: Any) -> Any:
        index, base, changes = carry
        # No step, then one in proportion to each entry, then one of equal size in all.
        relative, absolute = (jnp.where(index == k, step, 0).astype(loss.dtype) for k in (1, 2))
        moved = jax.tree.map(
            lambda x, s: x + s * (relative * x + absolute * (1 + abs(x))), x, signs
        )
        moved = space.round(problem.project(moved))
        gradient = problem.objective.gradient(moved)
        base = lanes.select(index == 0, gradient, base)
        change = vector.norm(vector.sub(gradient, base))
        length = jnp.where(index == 2, vector.norm(vector.sub(moved, x)), step)
        return index + 1, base, changes.at[index].set(change / length)

    needed = lanes.any_lane(active)
    start = jnp.int32(0), x, jnp.zeros(3, loss.dtype)
    _, _, changes = jax.lax.while_loop(lambda carry: needed & (carry[0] < 3), probe, start)
    _, sensitivity, curvature = jnp.where(jnp.isfinite(changes), changes, 0)
    floor = unit * (sensitivity + jnp.sqrt(curvature) * jnp.sqrt(jnp.abs(loss)))
    return jnp.where(active, floor, 0), 3 * active.astype(jnp.int32)
