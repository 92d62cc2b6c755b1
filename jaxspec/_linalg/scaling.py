"""A diagonal change of variables x = W z, for params whose units differ widely.

A low-rank preconditioner removes a few stiff directions, but not hundreds of badly scaled
coordinates.
"""

from typing import Any

import jax
import jax.numpy as jnp

from jaxspec._linalg import block, lanes, vector
from jaxspec._linalg.block import Block, Operator
from jaxspec._linalg.vector import Vector

_PROBES = 8  # of a sweep: one block product, and enough for a norm to within a small factor
# With that many probes, rows of one norm can seem to differ from their mean by this factor.
_BALANCED = 8.0
_MAX_SWEEPS = 12  # which halve an imbalance of 300 decades to nothing


def none(like: Vector) -> Vector:
    """Return W = I, sharded like the vector."""
    return jax.tree.map(lambda leaf: leaf[0] + 1, block.zeros(like, 1))


def apply(scaling: Vector | None, vectors: Vector | Block) -> Vector | Block:
    """Multiply a vector or a block by W. None stands for I."""
    return vectors if scaling is None else vector.multiply(scaling, vectors)


def on_both_sides(scaling: Vector | None, operator: Operator) -> Operator:
    """Return W A W, given a map A of vectors or of blocks."""
    return lambda vectors: apply(scaling, operator(apply(scaling, vectors)))


def least_positive(scaling: Vector) -> jax.Array:
    """Return W's least entry but for zeros: the scale of the stiffest coordinate."""
    return vector.least(jax.tree.map(lambda w: jnp.where(w > 0, w, jnp.inf), scaling))


def at_least_one(scaling: Vector) -> Vector:
    """Return W as a multiple of its least entry, with 1 in the place of zeros."""
    least = least_positive(scaling)
    # The square has to stay well in range.
    most = float(jnp.finfo(least.dtype).max) ** 0.33
    return jax.tree.map(lambda w: jnp.where(w > 0, jnp.minimum(w / least, most), 1), scaling)


def typical(scaling: Vector) -> jax.Array:
    """Return the geometric mean of W's entries."""
    logs = jax.tree.map(lambda w: jnp.sum(jnp.log(w)), scaling)
    return jnp.exp(vector.total(logs) / vector.size(scaling))


def unit_diagonal(matrix: jax.Array) -> jax.Array:
    """Return the diagonal of a W under which no entry of W H W exceeds 1 in size.

    If H is positive definite, W H W has ones on its diagonal. W is zero on a row of zeros.
    """
    sizes = jnp.abs(matrix)
    diagonal, largest = block.diagonal(sizes), jnp.max(sizes, axis=1)
    scales = jnp.where(largest > 0, jax.lax.rsqrt(jnp.where(diagonal > 0, diagonal, largest)), 0)
    # Only an indefinite matrix has larger entries beside its diagonal than on it.
    return scales * jax.lax.rsqrt(jnp.maximum(scales * jnp.max(sizes * scales, axis=1), 1))


def equilibrate(product: Operator, like: Vector, active: jax.Array) -> tuple[Vector, jax.Array]:
    """Return a W under which each row of W H W has a norm near 1, and the products that it took.

    This is Ruiz's iteration, with the norms estimated from random probes. Each sweep halves the
    imbalance in decades. If H is balanced already, W is a multiple of I, which keeps the probes'
    noise out of it. W is zero on a row that is zero or not finite.
    """

    def sweep(carry: Any) -> Any:
        old, sweeps, going = carry
        scales = jax.tree.map(lambda w: jnp.where(w > 0, w, 1), old)
        images = product(apply(scales, block.probes(like, _PROBES, sweeps)))
        norms = block.mean_size(apply(scales, images))
        norms = jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0), norms)
        logs = jax.tree.map(lambda x: jnp.log(jnp.where(x > 0, x, 1)), norms)
        rows = jax.tree.map(jnp.sign, norms)
        mean = vector.dot(logs, rows) / jnp.maximum(vector.dot(rows, rows), 1)
        spread = vector.largest(jax.tree.map(lambda x, row: row * abs(x - mean), logs, rows))
        uneven = jnp.exp(spread) > _BALANCED
        logs = jax.tree.map(lambda x: jnp.where(uneven | (sweeps > 0), x, mean), logs)
        new = jax.tree.map(lambda w, x, row: row * w * jnp.exp(-x / 2), scales, logs, rows)
        sweeps += going.astype(jnp.int32)
        return lanes.select(going, new, old), sweeps, going & uneven & (sweeps < _MAX_SWEEPS)

    start = none(like), jnp.int32(0), active
    scales, sweeps, _ = lanes.loop(lambda carry: carry[2], sweep, start)
    return scales, _PROBES * sweeps
