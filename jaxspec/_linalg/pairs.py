"""The memory of L-BFGS, in the compact form of Byrd, Nocedal and Schnabel (1994).

With R the upper triangle of SᵀY, the two loops become products with R⁻¹. That inverse is updated
in O(memory²) as pairs come and go, so a step has neither a loop nor a triangular solve.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import block, cholesky, vector
from jaxspec._linalg.block import Block, Operator
from jaxspec._linalg.vector import Vector


class Pairs(NamedTuple):
    """A ring of pairs (s, y). An empty slot has a zero product, row and column.

    Its fields are a stored format.
    """

    steps: Block  # S
    changes: Block  # Y
    products: jax.Array  # s_i · y_i, or a multiple that makes the pair's curvature count for less
    inverse: jax.Array  # R⁻¹, in the order of the slots
    head: jax.Array  # the slot to fill next


def init(like: Vector, memory: int) -> Pairs:
    """Return an empty memory."""
    dtype = vector.dtype(like)
    steps, changes = block.zeros(like, memory), block.zeros(like, memory)
    inverse = jnp.zeros((memory, memory), dtype)
    return Pairs(steps, changes, jnp.zeros(memory, dtype), inverse, jnp.int32(0))


def clear(pairs: Pairs, flag: jax.Array | bool = True) -> Pairs:
    """Forget every pair if the flag is set."""
    return pairs._replace(
        products=jnp.where(flag, 0, pairs.products), inverse=jnp.where(flag, 0, pairs.inverse)
    )


def push(pairs: Pairs, step: Vector, change: Vector, product: jax.Array, flag: jax.Array) -> Pairs:
    """Replace the oldest pair if the flag is set. `product` is step · change."""
    memory, head = len(pairs.products), pairs.head

    def write(rows: jax.Array, row: jax.Array) -> jax.Array:
        old = jax.lax.dynamic_index_in_dim(rows, head, keepdims=False)
        return jax.lax.dynamic_update_index_in_dim(rows, jnp.where(flag, row, old), head, 0)

    steps = jax.tree.map(write, pairs.steps, step)
    slot = jnp.arange(memory, dtype=jnp.int32) == head
    # Without its oldest row and column, R⁻¹ is still the inverse of what is left of R.
    kept = jnp.where(slot[:, None] | slot, 0, pairs.inverse)
    column = jnp.where(slot, 1, -block.matmul(kept, block.dot(steps, change))) / product
    return Pairs(
        steps,
        jax.tree.map(write, pairs.changes, change),
        jnp.where(flag & slot, product, pairs.products),
        jnp.where(flag, jnp.where(slot, column[:, None], kept), pairs.inverse),
        jnp.where(flag, jnp.where(head + 1 == memory, 0, head + 1), head),
    )


def replay(source: Pairs, target: Pairs) -> Pairs:
    """Push the pairs of one ring into another, the oldest first."""

    def push_one(ring: Pairs, slot: jax.Array) -> tuple[Pairs, None]:
        step, change, product = block.take(source[:3], slot)
        return push(ring, step, change, product, product > 0), None

    memory = len(source.products)
    return jax.lax.scan(
        push_one, target, (source.head + jnp.arange(memory, dtype="int32")) % memory
    )[0]


def solve(
    pairs: Pairs, initial: Callable[[Vector], Vector], rhs: Vector
) -> tuple[Vector, jax.Array]:
    """Apply the inverse Hessian estimate M that the pairs build on the map `initial`.

    Also return the part of rhsᵀ M rhs that does not come from `initial`.
    """
    # The first loop's coefficients are R⁻¹Sᵀrhs, and the second's follow by R⁻ᵀ.
    first = block.matmul(pairs.inverse, block.dot(pairs.steps, rhs))
    middle = initial(vector.sub(rhs, block.combine(first, pairs.changes)))
    second = block.matmul(pairs.products * first - block.dot(pairs.changes, middle), pairs.inverse)
    from_pairs = jnp.sum(pairs.products * first * first)
    return vector.add(middle, block.combine(second, pairs.steps)), from_pairs


def corrections(pairs: Pairs, initial: Operator) -> tuple[Block, Block]:
    """Return blocks P and N such that the Hessian estimate is `initial` + PᵀP − NᵀN.

    Write B for `initial`, D for the diagonal of SᵀY and L for its strict lower triangle. Then
    Pᵀ = Y D^(−½) and Nᵀ = (B S + Y D⁻¹ Lᵀ) C⁻ᵀ, where C Cᵀ = Sᵀ B S + L D⁻¹ Lᵀ.
    """
    memory, used = len(pairs.products), pairs.products > 0
    reciprocal = jnp.where(used, 1 / pairs.products, 0)
    age = (jnp.arange(memory, dtype=jnp.int32) - pairs.head) % memory
    both = used[:, None] & used
    lower = jnp.where(both & (age[:, None] > age), block.dot(pairs.steps, pairs.changes), 0)
    images = initial(pairs.steps)
    core = block.dot(pairs.steps, images) + block.matmul(lower * reciprocal, lower.T)
    eye = jnp.eye(memory, dtype=core.dtype)
    core = jnp.where(both, core * (1 + 8 * memory * float(jnp.finfo(core.dtype).eps) * eye), eye)
    weights = jnp.where(both, cholesky.inverse_factor(core), 0)
    # Should the factorization break down, the estimate is `initial` alone.
    valid = ~jnp.isnan(jnp.sum(weights))
    images = vector.add(images, block.combine(lower * reciprocal, pairs.changes))
    return (
        block.scale(jnp.where(valid, jnp.sqrt(reciprocal), 0), pairs.changes),
        block.combine(jnp.where(valid, weights, 0), images),
    )
