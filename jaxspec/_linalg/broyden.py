"""The self-scaled Broyden update of a dense inverse Hessian estimate M.

For a step s of size t from the gradient g, and the gradient's change y, write

    b = −t sᵀg / yᵀs,    h = yᵀMy / yᵀs,    v = s / yᵀs − My / yᵀMy,    a = bh − 1.

Then M⁺ = (M − My yᵀM / yᵀMy + φ yᵀMy vvᵀ) / κ + ssᵀ / yᵀs, with φ = (1 − θ) / (1 + θa).
BFGS is θ = 0 and κ = 1. M is a block of n vectors, so that it shards as the params do.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec._linalg import block, vector
from jaxspec._linalg.block import Block
from jaxspec._linalg.vector import Vector

# M is too small by a factor between 1/h and b. Scaling by b is best on convex problems, and by
# 1/h where the curvature changes. This is the weight of b in their geometric mean.
_WEIGHT_OF_B = 0.75


def apply(matrix: Block, rhs: Vector) -> Vector:
    """Return M rhs."""
    return block.combine(block.coordinates(rhs), matrix)


def _al_baali(b: jax.Array, h: jax.Array, size: int) -> tuple[jax.Array, jax.Array]:
    """Return φ and κ as Urbán, Stefanou and Pons (2025) choose them, after Al-Baali."""
    a = jnp.maximum(b * h - 1, jnp.finfo(b.dtype).eps ** 0.75)
    rho = jnp.minimum(1, h * (1 - jnp.sqrt(a / (1 + a))))
    theta = jnp.maximum((rho - 1) / a, jnp.minimum(1 / rho, (1 - b) / b))
    sigma = 1 + theta * a
    root, least = jnp.abs(sigma) ** (-1 / max(size - 1, 1)), jnp.minimum(1, 1 / b)
    kappa = jnp.where(
        theta <= 0, jnp.minimum(root * least, sigma), least * jnp.minimum(root, 1 / theta)
    )
    return (1 - theta) / sigma, kappa


def update(
    matrix: Block,
    step: Vector,
    change: Vector,
    best_size: jax.Array,
    *,
    first: jax.Array,
    broyden: jax.Array,
    flag: jax.Array,
) -> Block:
    """Return M⁺ if the flag is set, and otherwise M.

    Args:
        matrix: M.
        step: s.
        change: y.
        best_size: b.
        first: Whether M has yet to be scaled. If not, κ never shrinks it, since BFGS mends a
            matrix that is too large far sooner than one that is too small.
        broyden: Whether θ is Al-Baali's, and not zero.
        flag: Whether the pair is valid.
    """
    image = apply(matrix, change)
    s_y, y_m_y = vector.dots((step, change), (image, change))
    b, h = best_size, y_m_y / s_y
    # `broyden` picks between the two, since under `vmap` each lane has an age of its own.
    phi, kappa = _al_baali(b, h, block.length(matrix))
    broyden &= ~first & (kappa > 0)
    bfgs_kappa = jnp.where(first, h, jnp.minimum(1, h * (b * h) ** -_WEIGHT_OF_B))
    phi, kappa = jnp.where(broyden, phi, 1), jnp.where(broyden, kappa, bfgs_kappa)

    # The weights of M, ssᵀ, s (My)ᵀ + My sᵀ and My (My)ᵀ.
    weights = jnp.stack([s_y, phi * h + kappa, -phi, (phi - 1) / h]) / (kappa * s_y)
    flag &= (h > 0) & jnp.isfinite(jnp.sum(weights))
    keep, steps, mixed, images = weights
    s, w = block.coordinates(step), block.coordinates(image)
    factors = jnp.broadcast_arrays(keep, steps * s + mixed * w, mixed * s + images * w)
    return _add_outer(matrix, jnp.stack(factors, axis=1), step, image, flag)


def _add_outer(
    matrix: Block, factors: jax.Array, first: Vector, second: Vector, flag: jax.Array
) -> Block:
    """Replace each row by factors[row] · (row, first, second) if the flag is set.

    XLA would hand half of a whole update to another thread, whose waking takes longer than the
    work. It does not do so for a part that is written in place.
    """
    size = len(factors)
    half = -(-size // 2)
    unchanged = np.array([1, 0, 0], factors.dtype)
    first, second = jax.tree.map(lambda leaf: jnp.where(flag, leaf, 0), (first, second))

    def update_half(index: jax.Array, matrix: Block) -> Block:
        start = index * (size - half)
        # If the size is odd, the halves share a row.
        new = flag & (start + jnp.arange(half, dtype=jnp.int32) >= index * half)
        own = jnp.where(new[:, None], jax.lax.dynamic_slice_in_dim(factors, start, half), unchanged)
        own = jax.lax.optimization_barrier(own)

        def write(rows: jax.Array, a: jax.Array, b: jax.Array) -> jax.Array:
            old = jax.lax.dynamic_slice_in_dim(rows, start, half)
            keep, of_a, of_b = (jnp.expand_dims(part, range(1, rows.ndim)) for part in own.T)
            return jax.lax.dynamic_update_slice_in_dim(
                rows, keep * old + (of_a * a[None] + of_b * b[None]), start, 0
            )

        return jax.tree.map(write, matrix, first, second)

    return jax.lax.fori_loop(jnp.int32(0), jnp.int32(2), update_half, matrix)
