"""Cholesky factors of small matrices, and the orthonormal basis of a block that they give."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxspec._linalg import block, lanes, vector
from jaxspec._linalg.block import Block
from jaxspec._tracing import explicit

# A pass lowers the condition number by about √eps, so three or four do. The rest are for
# breakdowns, each of which raises the shift by this factor.
_MAX_PASSES, _SHIFT_GROWTH = 12, 30
# With a Gram matrix this near I, one more pass without a shift leaves only rounding error.
_NEARLY_ORTHONORMAL = 0.5
_SMALL_GRAM = 4000  # terms, which take less time to add than a matrix product takes to start


def inverse_factor(matrix: jax.Array) -> jax.Array:
    """Return L⁻¹, where L Lᵀ is the matrix; NaN unless that is positive definite."""
    lower = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    eye = jnp.eye(len(matrix), dtype=matrix.dtype)
    return jax.lax.linalg.triangular_solve(lower, eye, left_side=True, lower=True)


def _gram(rows: jax.Array) -> jax.Array:
    if any(map(jax.export.is_symbolic_dim, rows.shape)) or rows.size * len(rows) > _SMALL_GRAM:
        return block.dot(rows, rows)
    # With a sum for each row in one kernel, their additions overlap.
    sums = jax.vmap(lambda row: vector.dots(*((row, other) for other in jnp.unstack(rows))))(rows)
    return jnp.stack(sums)


def by_reflections(rows: jax.Array) -> jax.Array:
    """Return a lower triangular L with L Lᵀ = rows rowsᵀ, without forming that product."""
    # Zeros make up for missing columns. Their number may be left open for an export.
    padded = jnp.pad(explicit.gathered(rows), ((0, 0), (0, len(rows))))
    return jnp.linalg.qr(padded.T, mode="r").T


def of_gram(rows: jax.Array, active: jax.Array, extra: Any = 0.0) -> jax.Array:
    """Return a lower triangular L with L Lᵀ = rows rowsᵀ + extra.

    That product squares the condition number. Where it has lost half its digits, or is not positive
    definite, L comes from a QR factorization of the rows instead, and leaves `extra` out.
    """
    gram = _gram(rows) + extra
    lower, info = jax.lax.linalg.cholesky(gram, symmetrize_input=False), jnp.finfo(rows.dtype)
    least = float(info.eps) ** 0.5 * block.diagonal(gram) + info.tiny / info.eps
    fragile = active & ~jnp.all(block.diagonal(lower) ** 2 > least)

    return lanes.branch(
        fragile, lambda: jnp.where(fragile, by_reflections(rows), lower), lambda: lower
    )


def orthonormalize(vectors: Block, seed: Any = 0) -> Block:
    """Return the Q of a QR factorization. Zero or dependent vectors give new directions.

    This is Cholesky QR, shifted and repeated until the vectors are well conditioned.
    """
    rows, dtype = block.length(vectors), vector.dtype(vectors)
    eps, eye = float(jnp.finfo(dtype).eps), jnp.eye(rows, dtype=dtype)
    lengths = block.norms(vectors)
    vectors = block.scale(jnp.where(lengths > 0, 1 / lengths, 0), vectors)
    # Noise at the level of rounding is what the passes below grow into a missing direction.
    like = block.take(vectors, 0)
    vectors = vector.add_scaled(vectors, 2 * eps, block.noise(like, rows, seed))

    def one_pass(carry: tuple[Block, jax.Array, jax.Array, jax.Array]) -> Any:
        vectors, shift, passes, _ = carry
        gram = block.dot(vectors, vectors)
        unit = jax.lax.rsqrt(block.diagonal(gram))
        gram = gram * jnp.outer(unit, unit)
        last = vector.norm(gram - eye) < _NEARLY_ORTHONORMAL
        weights = inverse_factor(gram + jnp.where(last, 0, shift) * eye)
        broke = jnp.isnan(weights[-1, -1])
        vectors = block.combine(jnp.where(broke, eye, weights) * unit, vectors)
        return vectors, jnp.where(broke, _SHIFT_GROWTH * shift, shift), passes + 1, last

    start = vectors, jnp.asarray(4 * rows * eps, dtype), jnp.int32(0), jnp.array(False)
    return lanes.repeat(lambda c: ~c[3] & (c[2] < _MAX_PASSES), one_pass, start)[0]


def orthonormalize_smoothly(vectors: Block) -> Block:
    """Like `orthonormalize`, with a derivative. A new direction has none."""
    fixed, eps = jax.lax.stop_gradient(vectors), vector.eps(vectors)
    basis, lengths = orthonormalize(fixed), block.norms(fixed)
    lower, eye = block.dot(fixed, basis), jnp.eye(len(lengths), dtype=lengths.dtype)
    is_new = abs(block.diagonal(lower)) <= eps**0.75 * jnp.max(lengths)
    lower = jnp.where(is_new[:, None] | is_new, eye, lower)
    inverse = jax.lax.linalg.triangular_solve(lower, eye, left_side=True, lower=True)
    change = block.combine(jnp.where(is_new, 0, inverse), vector.sub(vectors, fixed))
    moved = vector.add(basis, change)
    return block.combine(inverse_factor(block.dot(moved, moved)), moved)
