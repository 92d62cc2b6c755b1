"""The rounding error of each equation, from a few products with the Jacobian.

It is enough to accept most roots. `vanishing` also sees the constants inside a function, at the
price of a hundred evaluations, and judges the rest.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import block, lanes, vector
from jaxspec._linalg.vector import Map, Vector

MARGIN = 4  # of a residual over its rounding error
# A step to where x is so many times larger must leave the rounding error below the residual by the
# second factor. Otherwise equations with no root would seem to have one, far out.
_GROWTH, _CLEAR = 2, 32


class Past(NamedTuple):
    """The sizes that a run has seen. Its fields are a stored format."""

    residuals: Vector  # of the first ones
    peak: jax.Array  # the largest norm of x

    def after(self, starts: jax.Array, residuals: Vector, length: jax.Array) -> "Past":
        """Return them with one more point, which may be the first."""
        first = lanes.select(starts, vector.absolute(residuals), self.residuals)
        return Past(first, jnp.where(starts, length, jnp.fmax(self.peak, length)))

    def blurs(self, length: jax.Array, error: jax.Array, residual: jax.Array) -> jax.Array:
        """Return whether a step from this residual leads to where rounding could hide it."""
        return (length > _GROWTH * self.peak) & (_CLEAR / MARGIN * error > residual)


def bounds(product: Map, x: Vector, past: Past, eps: float, probes: Any, own: float = 0) -> Vector:
    """Return what rounding may leave of each residual, which holds `own` times x as a term."""

    def measure(least: jax.Array) -> Vector:
        sizes = jax.tree.map(lambda x: abs(x) + least, x)

        def widen(index: jax.Array, terms: Vector) -> Vector:
            image = vector.absolute(product(vector.multiply(sizes, block.probe(x, index))))
            return jax.tree.map(lambda t, y: jnp.where((y > t) & (y < jnp.inf), y, t), terms, image)

        terms = jax.lax.fori_loop(jnp.int32(0), jnp.int32(probes), widen, vector.scale(0, sizes))
        return vector.scale(MARGIN * eps, vector.add_scaled(terms, own, sizes))

    # An iteration is accurate only in norm, and only ever approaches a root of zero. So each entry
    # counts as at least a typical one, in an equation that has lost half of its first digits.
    least = (vector.norm(x) + eps**0.5 * jnp.minimum(past.peak, 1)) / vector.size(x) ** 0.5
    lenient = measure(least)
    earned = jax.tree.map(lambda r: jnp.where(r > 0, eps**0.5 * r, jnp.inf), past.residuals)

    def tighten(lenient: Vector) -> Vector:
        return jax.tree.map(jnp.clip, earned, measure(0 * least), lenient)

    return lanes.when(~vector.within(lenient, earned), tighten, lenient)
