"""Positive models of a symmetric operator H from one block product.

The power method and Lanczos cannot serve a solver's refresh: they take several products in sequence
to give what this gives in one, and they leave out negative curvature, whose size a step needs.
"""

import jax
import jax.numpy as jnp

from jaxspec._linalg import block, cholesky, power
from jaxspec._linalg.block import Block, Operator
from jaxspec._linalg.lowrank import LowRank


def complete(matrix: jax.Array, axes: Block) -> LowRank:
    """Return |H| + shift · I, given H's matrix in a complete basis. One not finite gives H = 0.

    The shift is the size of the most negative eigenvalue. Where H bends down by that much, it is
    changing by as much, and a long step along an eigenvalue near zero could land in any basin.
    """
    values, weights, _ = power.decompose(matrix)
    order = jnp.argsort(-jnp.abs(values))
    return LowRank(
        jnp.abs(values)[order] + jnp.maximum(-values[-1], 0), block.combine(weights[order], axes)
    )


def partial(product: Operator, vectors: Block) -> LowRank:
    """Return a model of |H| from its product with fewer than n vectors V.

    The model lives on H V rather than on V, so one product buys the accuracy of about two. It is
    the Nyström form H V (Vᵀ H V)⁻¹ Vᵀ H where that is positive definite. A product that is not
    finite gives H = 0.
    """
    rank = block.length(vectors)
    images = product(vectors)
    ritz, weights, finite = power.rayleigh_ritz(vectors, images)
    info, negative = jnp.finfo(ritz.dtype), jnp.maximum(-ritz[-1], 0)
    unit = jnp.maximum(jnp.maximum(ritz[0], negative), info.tiny)
    images = jax.tree.map(lambda leaf: jnp.where(finite, leaf / unit, 0), images)
    squares = block.matmul(block.matmul(weights, block.dot(images, images)), weights.T)
    # A Ritz value of an indefinite operator can vanish while H v does not. |H v| never does.
    floor = rank * float(info.eps)
    definite = negative <= floor * unit
    sizes = jnp.where(definite, ritz / unit, jnp.sqrt(jnp.abs(block.diagonal(squares))))
    scales = jax.lax.rsqrt(jnp.maximum(sizes, floor))
    # The model is B Bᵀ with B = H V diag(scales), so its eigenpairs follow from the small BᵀB.
    values, columns = jnp.linalg.eigh(squares * jnp.outer(scales, scales), symmetrize_input=False)
    weights = block.matmul(columns.T[::-1] * scales, weights)
    vectors = cholesky.orthonormalize(block.combine(weights, images))
    return LowRank(unit * jnp.maximum(values[::-1], 0), vectors)
