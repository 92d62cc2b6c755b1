"""Arithmetic that the examples share."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental.sparse import BCOO

Matrix = jax.Array | BCOO


def matmul(left: Matrix, right: jax.Array) -> jax.Array:
    """Return left @ right at full precision."""
    if isinstance(left, BCOO):
        return left @ right
    return jnp.matmul(left, right, precision="highest")


def squared_norm(tree: Any) -> jax.Array:
    """Return the sum of the squares of all entries."""
    return jnp.asarray(sum(jnp.sum(jnp.square(leaf)) for leaf in jax.tree.leaves(tree)))


def row_norms(matrix: Matrix) -> jax.Array:
    """Return the Euclidean norm of each row."""
    if not isinstance(matrix, BCOO):
        return jnp.linalg.norm(matrix, axis=1)
    # Repeated indices add up before they are squared.
    merged = matrix if matrix.unique_indices else matrix.sum_duplicates(nse=matrix.nse)
    return jnp.sqrt(jax.ops.segment_sum(merged.data**2, merged.indices[:, 0], matrix.shape[0]))
