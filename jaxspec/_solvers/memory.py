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
_STALE_FACTOR = 100.0
# γ grows while the preconditioner makes less than this share of the step. Otherwise the run would
# keep to the directions that it knows. Ten pairs in a larger space forget too soon for that.
_LEAST_INITIAL_SHARE = 0.5
_MAX_BOOST = 1e12  # of γ over the textbook value, which keeps it finite where f has no minimum
# A matrix that has not finished the job in this many steps faces curvature that keeps falling, as
# in a physics-informed network. Al-Baali's θ gains decades there, but slows most shorter runs.
_BROYDEN_AGE = 500


class Memory(Protocol):
    """A quasi-Newton method."""

    @property
    def pairs(self) -> Pairs | None:
        """The pairs, if it keeps any. A composite step needs them."""

    def solve(self, initial: Preconditioner, gradient: Vector) -> tuple[Vector, jax.Array]:
        """Return M g, and the part of gᵀMg that is known to come from the steps."""

    def restart(self, flag: jax.Array, full_rank: bool) -> Self:
        """If the flag is set, make way for a new preconditioner, which may be the whole Hessian."""

    def learn(self, initial: Preconditioner, secant: Secant) -> tuple[Self, jax.Array]:
        """Take in a step. Also return the next γ, should the pair be valid."""


class ShortPairs(NamedTuple):
    """Textbook L-BFGS, which starts afresh at the first sign of change."""

    pairs: Pairs | None

    def solve(self, initial: Preconditioner, gradient: Vector) -> tuple[Vector, jax.Array]:
        if self.pairs is None:
            return initial.apply(gradient), jnp.zeros_like(initial.scale)
        return pairs.solve(self.pairs, initial.apply, gradient)

    def restart(self, flag: jax.Array, full_rank: bool) -> "ShortPairs":
        return self if self.pairs is None else ShortPairs(pairs.clear(self.pairs, flag))

    def learn(self, initial: Preconditioner, secant: Secant) -> tuple["ShortPairs", jax.Array]:
        if self.pairs is None:
            return self, secant.scale
        stale = secant.safeguarded | (secant.size > 1) | (secant.size < _TRUSTED_SIZE)
        return ShortPairs(_push(self.pairs, secant, stale)), secant.scale


class LongPairs(NamedTuple):
    """L-BFGS whose γ follows the steps' best sizes.

    The textbook γ is the inverse of the largest curvature. But the pairs have taken that out, and
    γ is left to scale the rest of the spectrum.
    """

    pairs: Pairs

    def solve(self, initial: Preconditioner, gradient: Vector) -> tuple[Vector, jax.Array]:
        return pairs.solve(self.pairs, initial.apply, gradient)

    def restart(self, flag: jax.Array, full_rank: bool) -> "LongPairs":
        # Pairs from other points add to a part of the Hessian, but would overrule the whole.
        return LongPairs(pairs.clear(self.pairs, flag)) if full_rank else self

    def learn(self, initial: Preconditioner, secant: Secant) -> tuple["LongPairs", jax.Array]:
        stale = (
            secant.safeguarded | (secant.size > _STALE_FACTOR) | (secant.size < 1 / _STALE_FACTOR)
        )
        # M was too small by b. γ takes half of that, in logarithms, since b is noisy.
        growth = jnp.sqrt(secant.best_size)
        if len(self.pairs.products) > min(USUAL_PAIRS, vector.size(secant.step) - 1):
            growth *= jnp.exp(jnp.maximum(_LEAST_INITIAL_SHARE - secant.initial_share, 0))
        boost = jnp.clip(initial.scale * growth / secant.scale, 1, _MAX_BOOST)
        trusted = ~stale & (jnp.max(self.pairs.products) > 0) & (boost > 1)
        # Where the search had to reach out, the curvature has fallen since the pairs were made.
        # Larger products make each pair claim that much less of it.
        old = self.pairs._replace(products=jnp.maximum(secant.size, 1) * self.pairs.products)
        return LongPairs(_push(old, secant, stale)), jnp.where(trusted, boost, 1) * secant.scale


def _push(ring: Pairs, secant: Secant, stale: jax.Array) -> Pairs:
    return pairs.push(pairs.clear(ring, stale), *secant[:3], secant.valid)


class Dense(NamedTuple):
    """A self-scaled BFGS matrix, which starts as the preconditioner."""

    matrix: Block  # M, unless the age is zero
    age: jax.Array  # how many pairs it has taken in

    @property
    def pairs(self) -> None:
        return None

    def solve(self, initial: Preconditioner, gradient: Vector) -> tuple[Vector, jax.Array]:
        own = broyden.apply(self.matrix, gradient)
        return lanes.select(self.age == 0, initial.apply(gradient), own), jnp.zeros_like(
            initial.scale
        )

    def restart(self, flag: jax.Array, full_rank: bool) -> "Dense":
        return self._replace(age=jnp.where(flag, 0, self.age))

    def learn(self, initial: Preconditioner, secant: Secant) -> tuple["Dense", jax.Array]:
        def seed(matrix: Block) -> Block:
            return jax.vmap(initial.apply)(block.identity(secant.step, block.length(matrix)))

        valid, first = secant.valid & ~secant.safeguarded, self.age == 0
        matrix = broyden.update(
            lanes.when(valid & first, seed, self.matrix),
            secant.step,
            secant.change,
            secant.best_size,
            first=first,
            broyden=self.age >= _BROYDEN_AGE,
            flag=valid,
        )
        age = jnp.where(secant.safeguarded, 0, self.age + valid.astype(jnp.int32))
        return Dense(matrix, age), secant.scale
