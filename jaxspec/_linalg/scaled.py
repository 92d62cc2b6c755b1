"""A symmetric operator H, with the scales of its variables."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import block, scaling, vector
from jaxspec._linalg.block import Block, Operator
from jaxspec._linalg.vector import Vector


class Scaled(NamedTuple):
    """H, and a diagonal W that brings each row of W H W to a size near 1."""

    scales: Vector  # W, zero on a row of zeros
    product: Operator  # through the matrix, if that was formed
    axes: Block | None  # the coordinate vectors, if it was
    num_products: jax.Array


def finite_part(product: Operator) -> Operator:
    """Return the operator with zeros in the place of what is not finite."""
    return lambda vectors: jax.tree.map(
        lambda y: jnp.where(jnp.isfinite(y), y, 0), product(vectors)
    )


def measure(product: Operator, start: Vector, form_matrix: bool, active: jax.Array) -> Scaled:
    """Find the scales from the whole matrix, or else from probes and an earlier W to start from."""
    if not form_matrix:
        scales, count = scaling.equilibrate(product, start, active)
        return Scaled(scales, product, None, count)
    axes = block.identity(start, vector.size(start))
    images = product(axes)
    scales = block.combine(scaling.unit_diagonal(block.dot(axes, images)), axes)

    def multiply(vectors: Block) -> Block:
        return block.combine(block.dot(vectors, axes), images)

    return Scaled(scales, multiply, axes, jnp.int32(vector.size(start)))


def rounding(dtype: Any, eps: float) -> float:
    """Return a bound on an eigenvalue's error as a share of |H|, given that of a product."""
    return max(32 * float(jnp.finfo(dtype).eps), 2 * eps)
