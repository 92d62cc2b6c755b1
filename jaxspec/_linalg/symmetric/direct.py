"""The solve of a small symmetric system, through the eigenvectors of its scaled matrix."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import block, dense, lanes, scaling, vector
from jaxspec._linalg.block import Block, Operator
from jaxspec._linalg.symmetric.system import SAMPLES, System, is_small
from jaxspec._linalg.vector import Vector

_NOISE_MARGIN = 32  # a value within this many times its own error may be zero
_REFINEMENTS = 3  # the solve, one correction, and one more whose size shows the error that is left


class Factored(NamedTuple):
    """A small H, in the coordinates of `axes`."""

    axes: Block
    matrix: jax.Array  # zero if it is not finite
    finite: jax.Array
    scales: jax.Array
    modes: dense.Modes
    flat: jax.Array  # the modes whose value is zero but for rounding


def factor(system: System, product: Operator, like: Vector) -> Factored:
    """Form the matrix from `product`, which is the system's first, and make it diagonal."""
    size, eps = vector.size(like), system.eps
    axes = block.identity(vector.zeros_like(like), size)
    matrix = block.dot(axes, product(axes))
    finite = jnp.all(jnp.isfinite(matrix))
    matrix = jnp.where(finite, matrix, 0)
    scales = (
        scaling.unit_diagonal(matrix) if system.scales is None else block.dot(axes, system.scales)
    )

    def again(vectors: Block, count: jax.Array) -> Block:
        return system.product_at(count - 1)(vectors)

    modes = dense.decompose(matrix, scales, axes, again, eps, jnp.array(True), SAMPLES)
    # A value that rounding could have made is taken for zero, unless it comes out the same again.
    sizes = abs(modes.values)
    doubtful = modes.soft & (sizes <= dense.rounding(modes, eps))
    flat = doubtful & (
        (sizes <= _NOISE_MARGIN * modes.scatter) | (sizes <= (_NOISE_MARGIN * eps) ** 2 * modes.top)
    )
    return Factored(axes, matrix, finite, scales, modes, flat)


def solve(system: System, rhs: Vector) -> tuple[Vector, jax.Array, jax.Array]:
    """Return the pseudo-inverse's answer, whether that is accurate, and whether it solves."""
    eps, product = system.eps, system.product_at(0)
    axes, matrix, finite, scales, modes, flat = factor(system, product, rhs)
    b = block.dot(axes, rhs)
    inverse = jnp.where(flat, 0, 1 / modes.values)

    # The scaling skews the inverse. Projecting out the flat directions, on both sides, mends that.
    def flat_basis(_: jax.Array) -> jax.Array:
        order = jnp.argsort(~flat)
        rows = jnp.where(abs(modes.directions) > _NOISE_MARGIN * eps * scales, modes.directions, 0)
        return jnp.where(flat[order], jnp.linalg.qr(rows[order].T)[0], 0)

    basis = lanes.when(jnp.any(flat), flat_basis, jnp.zeros_like(matrix))

    def project(v: jax.Array) -> jax.Array:
        return v - block.matmul(basis, block.matmul(v, basis))

    def refine(index: jax.Array, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        x = carry[0]
        residual = b - block.dot(axes, block.apply_to_one(product, block.combine(x, axes)))
        weights = inverse * block.matmul(modes.directions, project(residual))
        correction = project(block.matmul(weights, modes.directions))
        return x + correction, correction

    x, correction = jax.lax.fori_loop(
        0, _REFINEMENTS, refine, (jnp.zeros_like(b), jnp.zeros_like(b))
    )
    terms = block.matmul(abs(matrix), abs(x)) + abs(b)
    accurate = finite & is_small(correction, x, terms, scales, eps)
    # The system has a solution if b has no part along a flat direction.
    missed = jnp.where(jnp.all(matrix == 0, axis=1), b, b - project(b))
    consistent = vector.within(missed, eps**0.5 * (abs(b) + jnp.mean(abs(b))))
    return block.combine(x, axes), accurate, consistent
