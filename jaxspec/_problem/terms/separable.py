"""Terms that act on each entry by itself, and are smooth between its bounds or kinks."""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp

from jaxspec._linalg import vector
from jaxspec._linalg.vector import Vector
from jaxspec._tracing import explicit


class Piece(NamedTuple):
    """A box around x within which ψ is smooth."""

    lower: Vector
    upper: Vector
    slope: Vector  # ψ′(x), as seen from inside

    def clip(self, x: Vector) -> Vector:
        """Return the nearest point of the box."""
        return jax.tree.map(jnp.clip, x, self.lower, self.upper)

    def holds(self, x: Vector, slope: Vector) -> Vector:
        """Return whether each entry is on a side of the box, with a slope that falls outwards."""

        def held(x: jax.Array, g: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
            return ((x <= lower) & (g >= 0)) | ((x >= upper) & (g <= 0))

        return jax.tree.map(held, x, slope, self.lower, self.upper)

    def touches(self, x: Vector) -> Vector:
        """Return whether each entry is on a side of the box."""
        return jax.tree.map(lambda x, a, b: (x <= a) | (x >= b), x, self.lower, self.upper)


class Separable(Protocol):
    """ψ(x) = Σ ψ_i(x_i)."""

    @property
    def curvature(self) -> Vector | None:
        """ψ″ within a piece, or None for zero."""

    def piece(self, x: Vector, gradient: Vector) -> Piece:
        """Return the piece that holds x. At a kink, it is the one that −gradient points into."""


class Box(NamedTuple):
    """The constraint lower ≤ x ≤ upper, which is one piece."""

    lower: Vector
    upper: Vector

    @property
    def curvature(self) -> None:
        return None

    def piece(self, x: Vector, gradient: Vector) -> Piece:
        lower, upper = (explicit.sharded_like(bound, x) for bound in self)
        return Piece(lower, upper, vector.zeros_like(x))


class ElasticNet(NamedTuple):
    """The penalty Σ strength |x| + ½ l2 x², whose pieces are the orthants."""

    strength: Vector
    l2: Vector

    @property
    def curvature(self) -> Vector:
        return self.l2

    def piece(self, x: Vector, gradient: Vector) -> Piece:
        def sign(x: jax.Array, g: jax.Array, strength: jax.Array) -> jax.Array:
            positive = jnp.where(x == 0, g < 0, x > 0)
            return jnp.where(positive, strength, -strength)

        slopes = jax.tree.map(sign, x, gradient, explicit.sharded_like(self.strength, x))
        return Piece(
            jax.tree.map(lambda s: jnp.where(s > 0, 0, jnp.full_like(s, -jnp.inf)), slopes),
            jax.tree.map(lambda s: jnp.where(s < 0, 0, jnp.full_like(s, jnp.inf)), slopes),
            vector.add(slopes, vector.multiply(self.l2, x)),
        )


def least_subgradient(term: Separable, x: Vector, gradient: Vector) -> Vector:
    """Return the ψ′(x) that makes F′ shortest. In an entry that ψ holds, F′ is then exactly 0."""
    piece = term.piece(x, gradient)
    held = piece.holds(x, vector.add(gradient, piece.slope))
    return jax.tree.map(jnp.where, held, vector.scale(-1, gradient), piece.slope)
