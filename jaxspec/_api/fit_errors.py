"""The covariance of a fit, from its Jacobian: (JᵀJ)⁻¹ in the directions that the data can tell."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import block, cholesky


class Inverse(NamedTuple):
    """It, for the params times `norms`."""

    matrix: jax.Array
    root: jax.Array  # R, with R Rᵀ the matrix
    norms: jax.Array  # of J's columns, or 1 for a column of zeros
    undetermined: jax.Array  # the params that have a part in the other directions
    rank: jax.Array
    least: jax.Array  # singular value of the columns that are not zero, at a length of 1


def invert(columns: jax.Array, count: int, eps: float) -> Inverse:
    """Return it, given Jᵀ for so many residuals, and the relative error of its entries."""
    norms = block.norms(jax.lax.stop_gradient(columns))
    count_of_columns, norms = jnp.sum(norms > 0), jnp.where(norms > 0, norms, 1)
    columns = columns / norms[:, None]
    factor = cholesky.by_reflections(jax.lax.stop_gradient(columns))
    directions, values, _ = jnp.linalg.svd(jnp.where(jnp.isfinite(factor), factor, 0))
    # Rounding leaves about this much of a singular value that is zero.
    least = eps * (8 + count**0.5)
    known, rows = values > least, directions / jnp.maximum(values, least)
    root = jnp.where(known, rows, 0)
    # A flat direction counts if it would outweigh the rest even at that value.
    undetermined = jnp.sum((rows - root) ** 2 - root**2, axis=1) > 0
    # In the basis `root` JᵀJ is the identity. Saying so by a function of J gives the derivatives.
    whitened = block.matmul(root.T, columns)
    matrix = block.matmul(root, block.matmul(_inverse_gram(whitened), root.T))
    matrix = jnp.where(jnp.isfinite(jnp.sum(factor)), matrix, jnp.nan)
    last = jnp.min(jnp.where(jnp.arange(len(values)) < count_of_columns, values, 1))
    return Inverse(matrix, root, norms, undetermined, jnp.sum(known, dtype=jnp.int32), last)


@jax.custom_jvp
def _inverse_gram(rows: jax.Array) -> jax.Array:
    """Return the inverse of rows rowsᵀ, at rows that are orthonormal."""
    return jnp.eye(len(rows), dtype=rows.dtype)


@_inverse_gram.defjvp
def _its_derivative(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    inverse, half = _inverse_gram(*primals), block.dot(tangents[0], primals[0])
    return inverse, -block.matmul(inverse, block.matmul(half + half.T, inverse))
