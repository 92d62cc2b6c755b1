"""A small symmetric operator H made diagonal, with its softest directions measured twice.

The entries of H are rounded, and that swamps any eigenvalue below eps · |H|. A product with a soft
direction is often far more accurate, as it is for a sum of squares. So the directions that the
matrix shows to be soft are multiplied again, and decomposed among themselves.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import block, lanes
from jaxspec._linalg.block import Block

# Each further measurement lengthens the directions by this share. It is no power of two, so that
# the product rounds in another way.
_LENGTHENING = 0.19
# A value is soft below eps to this power, times the largest: the matrix gives under a third of its
# digits.
_SOFT_POWER = 2 / 3


class Modes(NamedTuple):
    """Directions b with bᵀ H b = values, and bᵀ H c = 0 between any two.

    They have about unit length in the scaled variables. Rows of H that are zero have no direction.
    """

    values: jax.Array
    directions: jax.Array  # in rows
    soft: jax.Array  # whether the matrix alone could not give the value accurately
    top: jax.Array  # the largest size of a value, and at least 1
    scatter: jax.Array  # by how much a soft value changed when it was measured again
    num_products: jax.Array


def decompose(
    matrix: jax.Array,
    scales: jax.Array,
    axes: Block,
    product: Callable[[Block, jax.Array], Block],
    eps: float,
    active: jax.Array,
    repeats: int = 0,
) -> Modes:
    """Return the modes of H.

    Args:
        matrix: H in the coordinates of `axes`.
        scales: A diagonal W that brings the entries of W H W to about 1 or less.
        axes: The coordinate vectors.
        product: Multiplies a block by H. Its second argument counts the calls from 1.
        eps: The relative error of a product.
        active: False in lanes whose answer is not needed.
        repeats: How many more times to measure the soft values, for their scatter.
    """
    size, empty = len(matrix), jnp.all(matrix == 0, axis=1) | (scales == 0)
    scales = jnp.where(empty, 0, scales)
    scaled = scales[:, None] * matrix * scales + jnp.diag(empty.astype(matrix.dtype))
    # Far above the soft block, and distinct, these keep the other directions in their places.
    markers = jnp.diag(jnp.linspace(2, 3, size, dtype=matrix.dtype))

    # Pass 0 decomposes the matrix, with every direction counted as soft. Pass 1 decomposes the soft
    # ones again from their own products. Later passes only see how far those values scatter.
    def refine(carry: Any) -> Any:
        old, passes, going = carry
        first, soft, both = passes == 0, old.soft, old.soft[:, None] & old.soft

        def measure() -> jax.Array:
            length = 1 + _LENGTHENING * passes.astype(matrix.dtype)
            vectors = block.combine(length * old.directions, axes)
            return block.dot(vectors, product(vectors, passes)).T / length**2

        # Row k holds the product with direction k, which is the accurate one if k is soft.
        core = lanes.branch(passes > 0, measure, lambda: scaled)
        # Eliminating the stiff directions leaves the Schur complement among the soft ones.
        coupling = jnp.where(soft[:, None] & ~soft, core / old.values, 0)
        schur = jnp.where(both, core - block.matmul(coupling, core.T), 0)
        unit = jnp.maximum(size * jnp.max(jnp.abs(schur)), jnp.finfo(matrix.dtype).tiny)
        values, columns = jnp.linalg.eigh(
            jnp.where(both, schur / unit, jnp.where(soft, 0, markers))
        )
        values = jnp.where(soft, unit * values, old.values)
        directions = block.matmul(
            columns.T, old.directions - block.matmul(coupling, old.directions)
        )
        order = jnp.argsort(jnp.abs(values))
        order = jnp.where(first, order, jnp.arange(size, dtype=order.dtype))
        values, top = values[order], jnp.maximum(jnp.max(jnp.abs(values)), 1)
        soft = jnp.where(first, jnp.abs(values) < eps**_SOFT_POWER * top, soft)
        refined = old._replace(values=values, directions=directions[order], soft=soft, top=top)
        scatter = jnp.where(soft, jnp.abs(block.diagonal(schur) - old.values), 0)
        repeated = old._replace(scatter=jnp.maximum(old.scatter, scatter))
        new = lanes.select(passes < 2, refined, repeated)
        new = new._replace(num_products=size * passes)
        return (
            lanes.select(going, new, old),
            passes + 1,
            going & jnp.any(soft) & (passes <= repeats),
        )

    zeros, count = jnp.zeros_like(scales), jnp.int32(0)
    start = Modes(zeros, jnp.diag(scales), jnp.ones(size, bool), jnp.sum(zeros) + 1, zeros, count)
    return lanes.loop(lambda carry: carry[2], refine, (start, count, active))[0]


def rounding(modes: Modes, eps: float) -> jax.Array:
    """Return the largest value that the rounding of H's entries could make of a zero."""
    return 4 * len(modes.values) ** 0.5 * eps * modes.top
