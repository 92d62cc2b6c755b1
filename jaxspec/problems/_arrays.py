"""Arithmetic that the examples share."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jax.experimental.sparse import BCOO

Matrix = jax.Array | BCOO


def matmul(left: Matrix, right: jax.Array) -> jax.Array:
    """Return left @ right at full precision."""
    if isinstance(left, BCOO):
        return left @ right
    return jnp.matmul(left, right, precision="highest")


# Under `vmap` these two factorize one lane at a time. jaxlib spreads a batch of factorizations over
# its threads and waits for them, so two such batches at once can deadlock on two cores.


def orthonormal(key: jax.Array, rows: int, columns: int) -> jax.Array:
    """Return a uniformly random matrix with orthonormal columns."""
    return sequential_vmap(lambda key: jax.random.orthogonal(key, rows, m=columns))(key)


def least_eigenvalue(matrix: jax.Array) -> jax.Array:
    """Return the least eigenvalue of a symmetric matrix."""
    axis = sequential_vmap(lambda each: jnp.linalg.eigh(each)[1][:, 0])(
        jax.lax.stop_gradient(matrix)
    )
    return matmul(axis, matmul(matrix, axis))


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
