"""A diagonal change of variables x = W z, for params whose units differ widely.

A low-rank preconditioner removes a few stiff directions, but not hundreds of badly scaled
coordinates. Every entry of W is at least 1, and all are 1 where no scaling is called for.
"""

import functools

import jax
import jax.numpy as jnp

from jaxspec._linalg import block, vector
from jaxspec._linalg.block import Block
from jaxspec._linalg.pairs import Pairs
from jaxspec._linalg.vector import Vector

# With ten pairs, a log-curvature that spreads less than this over the coordinates may be noise.
_NOISE = 1.25
# A coordinate with less than this of an even share of the pairs counts as not having moved.
_FLOOR = 1e-10


def none(like: Vector) -> Vector:
    """Return W = I, sharded like the vector."""
    return jax.tree.map(lambda leaf: leaf[0] + 1, block.zeros(like, 1))


def apply(scaling: Vector | None, vectors: Vector | Block) -> Vector | Block:
    """Multiply a vector or a block by W. None stands for I."""
    return vectors if scaling is None else jax.tree.map(jnp.multiply, scaling, vectors)


def from_pairs(pairs: Pairs) -> Vector:
    """Return W from the curvature |y_i| / |s_i| that a full ring of pairs shows on each axis."""
    size = vector.size(pairs.steps) // len(pairs.products)

    def log_shares(rows: Block) -> Vector:
        # Cleared pairs are still in the ring. They are too old for L-BFGS, but not for this.
        units = block.scale(1 / block.norms(rows), rows)
        return jax.tree.map(lambda x: jnp.log(jnp.mean(x * x, axis=0) + _FLOOR / size), units)

    logs = vector.scale(0.5, vector.sub(log_shares(pairs.steps), log_shares(pairs.changes)))
    mean = vector.total(jax.tree.map(jnp.sum, logs)) / size
    variance = vector.dot(logs, logs) / size - mean**2
    least = functools.reduce(jnp.minimum, map(jnp.min, jax.tree.leaves(logs)))
    # The share of the variance that is not noise. An empty slot has made it NaN.
    trust = 1 - _NOISE**2 * (10 / len(pairs.products)) / variance
    trusted = (trust > 0) & (trust < 1)
    return jax.tree.map(lambda x: jnp.where(trusted, jnp.exp(trust / 2 * (x - least)), 1), logs)


def from_matrix(matrix: jax.Array) -> jax.Array:
    """Return the diagonal of a W that lifts those rows of a Hessian that rounding would swamp."""
    eps, sizes = float(jnp.finfo(matrix.dtype).eps), jnp.abs(matrix)
    sizes = sizes / jnp.max(sizes)
    # The second term matters only in an indefinite matrix, whose diagonal may be zero.
    sizes = jnp.maximum(block.diagonal(sizes), jnp.max(sizes, axis=1) ** 2)
    return jnp.where(sizes > 0, jnp.sqrt(jnp.clip(eps**0.5 / sizes, 1, 1 / eps)), 1)
