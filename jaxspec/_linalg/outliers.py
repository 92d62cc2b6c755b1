"""A spectral preconditioner for a linear solve, from a few steps of Lanczos.

In exact arithmetic an outlying eigenvalue costs conjugate gradients one step. Rounding brings it
back every few steps, which is what makes a spiked spectrum slow. Lanczos with its vectors kept
orthogonal finds each outlier in about one product, in any dimension, and shows when there are no
more: the curvature of its vectors stops falling, and a solve for its start begins to converge.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import block, lanes, vector
from jaxspec._linalg.block import Block, Operator
from jaxspec._linalg.vector import Vector

# Each use reads all the rows, so long vectors get fewer. The budgets are in numbers.
_MOST_ROWS, _CACHE_BUDGET = 40, 2**21
_FEW_ROWS, _MEMORY_BUDGET = 16, 2**25
# The search ends after this many vectors in a row whose curvature is neither so many times the
# least, nor has fallen by this factor; provided that a solve would have cut its residual to this.
_PATIENCE, _STIFF, _FALLING, _RESIDUAL = 2, 4.0, 1.2, 0.2
_MARGIN = 4.0  # an eigenvalue is lowered to no less than this many times its residual


class Outliers(NamedTuple):
    """P = I − Σ (1 − factors[i]) u_i u_iᵀ, which brings the outliers down to the rest.

    The eigenvectors are u_i = Σ weights[i, j] rows[j]. Forming them would cost many uses of P.
    """

    rows: Block
    weights: jax.Array
    factors: jax.Array
    complete: jax.Array  # whether the rest of the spectrum was reached
    num_products: jax.Array

    def precondition(self, residual: Vector) -> Vector:
        """Multiply by P."""

        def inside(v: Vector) -> jax.Array:
            return block.matmul(self.weights, block.dot(self.rows, v))

        def minus(v: Vector, shares: jax.Array) -> Vector:
            return vector.sub(v, block.combine(block.matmul(shares, self.weights), self.rows))

        shares = inside(residual)
        if shares.dtype == jnp.float64:
            return minus(residual, (1 - self.factors) * shares)
        # What rounding leaves inside the span may exceed what should stay, and takes a second pass.
        residual = minus(residual, shares)
        return minus(residual, inside(residual) - self.factors * shares)


def none(like: Vector) -> Outliers:
    """Return P = I."""
    size, dtype = vector.size(like), vector.dtype(like)
    count = min(max(_CACHE_BUDGET // size, _FEW_ROWS), _MOST_ROWS, max(_MEMORY_BUDGET // size, 1))
    square, ones = jnp.zeros((count, count), dtype), jnp.ones(count, dtype)
    return Outliers(block.zeros(like, count), square, ones, jnp.array(False), jnp.int32(0))


class _Lanczos(NamedTuple):
    rows: Block
    core: jax.Array  # the operator among the rows, in the lower triangle
    following: Vector  # the next row, times `length`
    length: jax.Array
    last: jax.Array  # the last row's curvature
    least: jax.Array  # of all rows
    pivot: jax.Array  # the last in the core's factors L D Lᵀ
    residual: jax.Array  # that conjugate gradients would have left by now, as a share
    bulk_steps: jax.Array  # in a row whose vector looked like the rest of the spectrum
    steps: jax.Array
    going: jax.Array


def find(product: Operator, like: Vector, eps: float, active: jax.Array) -> Outliers:
    """Return an operator's outliers, given the relative error of a product."""
    blank, start = none(like), block.take(block.noise(like, 1, 0), 0)
    capacity, dtype = len(blank.factors), blank.factors.dtype

    def step(old: _Lanczos) -> _Lanczos:
        # A lane that has ended writes zeros, so that all lanes write in one place.
        index, going = lanes.highest(old.steps), old.going
        row = lanes.select(
            going, vector.scale(1 / old.length, old.following), vector.zeros_like(start)
        )
        rows = jax.tree.map(lambda rows, row: rows.at[index].set(row), old.rows, row)
        image = block.apply_to_one(product, row)
        # The two large parts go first, so that one pass over all rows leaves only rounding.
        diagonal = vector.dot(row, image)
        previous = block.take(rows, jnp.maximum(index - 1, 0))
        off_diagonal = jnp.where(going & (index > 0), old.length, 0)
        following = vector.add_scaled(
            vector.add_scaled(image, -diagonal, row), -off_diagonal, previous
        )
        shares = block.dot(rows, following)
        following = vector.sub(following, block.combine(shares, rows))
        entries = shares.at[index].add(diagonal).at[jnp.maximum(index - 1, 0)].add(off_diagonal)
        core = old.core.at[index].set(jnp.where(going, entries, 0))

        length, last, steps = vector.norm(following), abs(diagonal), old.steps + 1
        least = jnp.minimum(old.least, last)
        bulk_steps = jnp.where(
            (last > _STIFF * least) | (_FALLING * last < old.last), 0, old.bulk_steps + 1
        )
        # The residual of conjugate gradients follows from the factors of the Lanczos matrix.
        pivot = diagonal - off_diagonal * (off_diagonal / old.pivot)
        residual = old.residual * length / abs(pivot)
        # Nothing but rounding follows once the rows span all that the start has a part in.
        spanned = ~(length > 16 * eps * jnp.max(abs(core)))
        bulk_steps = jnp.where(spanned, _PATIENCE, bulk_steps)
        again = (
            ~spanned & ~((bulk_steps >= _PATIENCE) & (residual < _RESIDUAL)) & (steps < capacity)
        )
        new = length, last, least, pivot, residual, bulk_steps, steps, again
        scalars = lanes.select(going, new, old[3:])
        return _Lanczos(rows, core, following, *scalars)

    one, zero = jnp.ones((), dtype), jnp.int32(0)
    scalars = vector.norm(start), jnp.inf * one, jnp.inf * one, one, one, zero, zero, active
    first = _Lanczos(blank.rows, blank.weights, start, *scalars)
    end = lanes.loop(lambda carry: carry.going, step, first)

    core = jnp.where(jnp.isfinite(end.core), end.core, 0)
    values, columns = jnp.linalg.eigh(core, UPLO="L", symmetrize_input=False)
    sizes, residuals = abs(values), end.length * abs(columns[jnp.maximum(end.steps - 1, 0)])
    # Smaller values are rounding error, and lowering the others to them would lose a null space.
    real = sizes > 8 * eps * jnp.max(sizes)
    level = jnp.maximum(end.least, jnp.min(sizes, where=real, initial=jnp.inf))
    factors = jnp.maximum(level, _MARGIN * residuals) / sizes
    lowered = factors < 1
    weights, factors = jnp.where(lowered[:, None], columns.T, 0), jnp.where(lowered, factors, 1)
    complete = (end.bulk_steps > 0) | (end.residual < 1)
    return Outliers(end.rows, weights, factors, complete, end.steps)
