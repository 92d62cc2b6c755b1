"""The default's two estimates M of the inverse Hessian: many pairs, or a matrix.

Their fields are a stored format. Their methods are those of `Memory`, but that `learn` returns only
the next γ, and `restart` makes way for a new preconditioner.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import block, broyden, lanes, pairs, vector
from jaxspec._linalg.block import Block
from jaxspec._linalg.pairs import Pairs
from jaxspec._linalg.vector import Vector
from jaxspec._solvers.lbfgs.budget import USUAL_PAIRS
from jaxspec._solvers.lbfgs.preconditioner import Preconditioner
from jaxspec._solvers.lbfgs.secant import Secant

# A long memory is worth much, and is dropped only if it misjudged a step by this factor.
_STALE_FACTOR = 100.0
# γ grows while the preconditioner makes less than this share of the step. Otherwise the run would
# keep to the directions that it knows. Ten pairs in a larger space forget too soon for that.
_LEAST_INITIAL_SHARE = 0.5
_MAX_BOOST = 1e12  # of γ over the textbook value, which keeps it finite where f has no minimum
# A matrix that has not finished the job in this many steps faces curvature that keeps falling, as
# in a physics-informed network. Al-Baali's θ gains decades there, but slows most shorter runs.
_BROYDEN_AGE = 500


class LongPairs(NamedTuple):
    """L-BFGS whose γ follows the steps' best sizes.

    The textbook γ is the inverse of the largest curvature. But the pairs have taken that out, and
    γ is left to scale the rest of the spectrum.
    """

    pairs: Pairs

    @property
    def holds_under_any_scales(self) -> bool:
        return True

    @property
    def length(self) -> int:
        return len(self.pairs.products)

    def solve(self, initial: Preconditioner, gradient: Vector) -> tuple[Vector, jax.Array]:
        return pairs.solve(self.pairs, initial.apply, gradient)

    def diagonal(self, initial: Preconditioner, like: Vector) -> Vector:
        return initial.diagonal(like)

    def gains_from_refresh(self, rank: int, num_steps: jax.Array) -> Any:
        return True

    def gains_from_scales(self, size: int) -> Any:
        return True

    def restart(self, flag: jax.Array, full_rank: bool) -> "LongPairs":
        # Pairs from other points add to a part of the Hessian, but would overrule the whole.
        return LongPairs(pairs.clear(self.pairs, flag)) if full_rank else self

    def learn(self, initial: Preconditioner, secant: Secant) -> tuple["LongPairs", jax.Array]:
        stale = (
            secant.safeguarded | (secant.size > _STALE_FACTOR) | (secant.size < 1 / _STALE_FACTOR)
        )
        # M was too small by b. γ takes half of that, in logarithms, since b is noisy.
        growth = jnp.sqrt(secant.best_size)
        if self.length > min(USUAL_PAIRS, vector.size(secant.step) - 1):
            growth *= jnp.exp(jnp.maximum(_LEAST_INITIAL_SHARE - secant.initial_share, 0))
        boost = jnp.clip(initial.scale * growth / secant.scale, 1, _MAX_BOOST)
        trusted = secant.valid & ~stale & (jnp.max(self.pairs.products) > 0) & (boost > 1)
        # Where the search had to reach out, the curvature has fallen since the pairs were made.
        # Larger products make each pair claim that much less of it.
        old = self.pairs._replace(products=jnp.maximum(secant.size, 1) * self.pairs.products)
        new = secant.pushed(pairs.clear(old, stale))
        return LongPairs(new), jnp.where(trusted, boost, 1) * secant.scale


class Dense(NamedTuple):
    """A self-scaled BFGS matrix, which starts as the preconditioner."""

    matrix: Block  # M, unless the age is zero
    age: jax.Array  # how many pairs it has taken in

    @property
    def pairs(self) -> None:
        return None

    @property
    def holds_under_any_scales(self) -> bool:
        return False

    @property
    def length(self) -> None:
        return None

    def solve(self, initial: Preconditioner, gradient: Vector) -> tuple[Vector, jax.Array]:
        own = broyden.apply(self.matrix, gradient)
        direction = lanes.select(self.age == 0, initial.apply(gradient), own)
        return direction, jnp.zeros_like(initial.scale)

    def diagonal(self, initial: Preconditioner, like: Vector) -> Vector:
        axes = block.identity(like, vector.size(like))
        own = jax.tree.map(lambda a, m: jnp.sum(a * m, axis=0), axes, self.matrix)
        return lanes.select(self.age == 0, initial.diagonal(like), own)

    def gains_from_refresh(self, rank: int, num_steps: jax.Array) -> Any:
        # A refresh replaces the matrix, which after twice the rank in steps knows more than it.
        return num_steps <= 2 * rank

    def gains_from_scales(self, size: int) -> Any:
        # After n pairs a matrix has learnt the units by itself.
        return self.age < size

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
