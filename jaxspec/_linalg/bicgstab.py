"""BiCGStab(2) of Sleijpen and Fokkema, for any square operator A.

It keeps a few vectors, where GMRES must keep all or restart and stall. Plain BiCGStab breaks down
on eigenvalues near the imaginary axis, as convection gives, which a polynomial of degree 2 follows.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import block, lanes, vector
from jaxspec._linalg.vector import Map, Vector

_PRODUCTS = 4  # of one cycle


class Solution(NamedTuple):
    """An x with A x ≈ b."""

    x: Vector
    left: jax.Array  # the residual's norm, as a share of |b|
    num_products: jax.Array


class _Carry(NamedTuple):
    x: Vector
    residual: Vector
    direction: Vector
    rho: jax.Array  # the shadow's product with the residual
    beta: jax.Array  # over that, the weight of the direction in the next
    left: jax.Array
    num_products: jax.Array


def limit(size: int) -> int:
    """Return the products after which a solve for so many unknowns is taken to have failed."""
    return min(4 * size + 200, 20_000)


def solve(product: Map, rhs: Vector, share: Any, active: jax.Array) -> Solution:
    """Iterate until the residual is this share of the right-hand side."""
    length = vector.norm(rhs)
    rhs = vector.scale(vector.divide(jnp.ones_like(length), length), rhs)
    # The usual shadow, the right-hand side itself, can be orthogonal to its own image.
    shadow, ratio, plus = block.take(block.noise(rhs, 1, 0), 0), vector.divide, vector.add_scaled

    def cycle(old: _Carry) -> _Carry:
        u0 = plus(old.residual, old.beta * old.rho, old.direction)
        u1 = product(u0)
        first = ratio(old.rho, vector.dot(shadow, u1))
        r0 = plus(old.residual, -first, u1)
        r1 = product(r0)
        rho = vector.dot(shadow, r1)
        beta = -first * ratio(rho, old.rho)
        v0, v1 = plus(r0, beta, u0), plus(r1, beta, u1)
        v2 = product(v1)
        second = ratio(rho, vector.dot(shadow, v2))
        r0, r1 = plus(r0, -second, v1), plus(r1, -second, v2)
        r2 = product(r1)

        # The least residual over the span of r1 and r2.
        a, b, c, d, e = vector.dots((r1, r1), (r1, r2), (r2, r2), (r1, r0), (r2, r0))
        slant = ratio(b, a)
        rest = c - slant * b
        two = ratio(e - slant * d, jnp.where(rest > 16 * vector.eps(rhs) * c, rest, 0))
        one = ratio(d, a) - slant * two
        x = plus(plus(plus(plus(old.x, first, u0), second, v0), one, r0), two, r1)
        residual = plus(plus(r0, -one, r1), -two, r2)
        direction = plus(plus(v0, -one, v1), -two, v2)
        squares, following = vector.dots((residual, residual), (shadow, residual))
        weight, count = ratio(second, two * rho), old.num_products + _PRODUCTS
        return _Carry(x, residual, direction, following, weight, jnp.sqrt(squares), count)

    def going(carry: _Carry) -> jax.Array:
        alive = (carry.left > share) & (carry.left < 1 / vector.eps(rhs))
        return active & alive & (carry.num_products < limit(vector.size(rhs)))

    zeros, zero = vector.zeros_like(rhs), jnp.zeros_like(length)
    start = _Carry(zeros, rhs, zeros, vector.dot(shadow, rhs), zero, jnp.sign(length), jnp.int32(0))
    end = lanes.repeat(going, cycle, start)
    return Solution(vector.scale(length, end.x), end.left, end.num_products)
