"""What `spectral_lbfgs` remembers of its steps: three kinds of memory behind one interface.

Each turns the preconditioner into an estimate M of the inverse Hessian. The fields of `LongPairs`
and `Dense` are a stored format.
"""

from typing import NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp

from jaxspec._linalg import block, broyden, lanes, pairs, vector
from jaxspec._linalg.block import Block
from jaxspec._linalg.pairs import Pairs
from jaxspec._linalg.vector import Vector
from jaxspec._solvers.budget import USUAL_PAIRS
from jaxspec._solvers.preconditioner import Preconditioner
from jaxspec._solvers.secant import Secant

# A line search that ends below this size, or above 1, shows that a few pairs are out of date.
_TRUSTED_SIZE = 0.3
# A long memory is worth more, and is dropped only if it misjudged a step by this factor.
_FAR_OFF = 100.0
# γ grows while the preconditioner makes less than this share of the step. Otherwise the run would
# keep to the directions that it knows. Ten pairs in a larger space forget too soon for that.
_EXPLORATION = 0.5
_MAX_BOOST = 1e12  # of γ over the latest pair's own
# A matrix that has not finished the job in this many steps faces curvature that keeps falling, as
# in a physics-informed network. Al-Baali's θ gains decades there, but slows most shorter runs.
_BROYDEN_AGE = 500


class Memory(Protocol):
    """A quasi-Newton method."""

    @property
    def pairs(self) -> Pairs | None:
        """The pairs, if it keeps any. A composite step needs them."""

    def solve(self, start: Preconditioner, gradient: Vector) -> tuple[Vector, jax.Array]:
        """Return M g, and the part of gᵀMg that is known to come from the steps."""

    def restart(self, flag: jax.Array, exact: bool) -> Self:
        """If the flag is set, make way for a new preconditioner, which may be the whole Hessian."""

    def learn(self, start: Preconditioner, secant: Secant) -> tuple[Self, jax.Array]:
        """Take in a step. Also return the next γ, should the pair be sound."""


class ShortPairs(NamedTuple):
    """Textbook L-BFGS, which starts afresh at the first sign of change."""

    pairs: Pairs | None

    def solve(self, start: Preconditioner, gradient: Vector) -> tuple[Vector, jax.Array]:
        if self.pairs is None:
            return start.apply(gradient), jnp.zeros_like(start.scale)
        return pairs.solve(self.pairs, start.apply, gradient)

    def restart(self, flag: jax.Array, exact: bool) -> "ShortPairs":
        return self if self.pairs is None else ShortPairs(pairs.clear(self.pairs, flag))

    def learn(self, start: Preconditioner, secant: Secant) -> tuple["ShortPairs", jax.Array]:
        if self.pairs is None:
            return self, secant.scale
        stale = secant.misled | (secant.size > 1) | (secant.size < _TRUSTED_SIZE)
        return ShortPairs(_push(self.pairs, secant, stale)), secant.scale


class LongPairs(NamedTuple):
    """L-BFGS whose γ follows the steps' best sizes.

    The textbook γ is the inverse of the largest curvature. But the pairs have taken that out, and
    γ is left to scale the rest of the spectrum.
    """

    pairs: Pairs

    def solve(self, start: Preconditioner, gradient: Vector) -> tuple[Vector, jax.Array]:
        return pairs.solve(self.pairs, start.apply, gradient)

    def restart(self, flag: jax.Array, exact: bool) -> "LongPairs":
        # Pairs from other points add to a part of the Hessian, but would overrule the whole.
        return LongPairs(pairs.clear(self.pairs, flag)) if exact else self

    def learn(self, start: Preconditioner, secant: Secant) -> tuple["LongPairs", jax.Array]:
        stale = secant.misled | (secant.size > _FAR_OFF) | (secant.size < 1 / _FAR_OFF)
        growth = jnp.sqrt(secant.best_size)
        if len(self.pairs.products) > min(USUAL_PAIRS, vector.size(secant.step) - 1):
            growth *= jnp.exp(jnp.maximum(_EXPLORATION - secant.unknown, 0))
        boost = jnp.clip(start.scale * growth / secant.scale, 1, _MAX_BOOST)
        trusted = ~stale & (jnp.max(self.pairs.products) > 0) & (boost > 1)
        # Where the search had to reach out, the curvature has fallen since the pairs were made.
        old = self.pairs._replace(products=jnp.maximum(secant.size, 1) * self.pairs.products)
        return LongPairs(_push(old, secant, stale)), jnp.where(trusted, boost, 1) * secant.scale


def _push(ring: Pairs, secant: Secant, stale: jax.Array) -> Pairs:
    return pairs.push(pairs.clear(ring, stale), *secant[:3], secant.sound)


class Dense(NamedTuple):
    """A self-scaled BFGS matrix, which starts as the preconditioner."""

    matrix: Block  # M, unless the age is zero
    age: jax.Array  # how many pairs it has taken in

    @property
    def pairs(self) -> None:
        return None

    def solve(self, start: Preconditioner, gradient: Vector) -> tuple[Vector, jax.Array]:
        own = broyden.apply(self.matrix, gradient)
        return lanes.select(self.age == 0, start.apply(gradient), own), jnp.zeros_like(start.scale)

    def restart(self, flag: jax.Array, exact: bool) -> "Dense":
        return self._replace(age=jnp.where(flag, 0, self.age))

    def learn(self, start: Preconditioner, secant: Secant) -> tuple["Dense", jax.Array]:
        def seed(matrix: Block) -> Block:
            return jax.vmap(start.apply)(block.identity(secant.step, block.length(matrix)))

        sound, first = secant.sound & ~secant.misled, self.age == 0
        matrix = broyden.update(
            lanes.when(sound & first, seed, self.matrix),
            secant.step,
            secant.change,
            secant.best_size,
            first=first,
            broyden=self.age >= _BROYDEN_AGE,
            flag=sound,
        )
        age = jnp.where(secant.misled, 0, self.age + sound.astype(jnp.int32))
        return Dense(matrix, age), secant.scale
