"""Conjugate gradients, for a symmetric operator H whose rows have a size near 1.

In exact arithmetic an outlying eigenvalue costs one step. Rounding brings it back every few steps,
which is what makes a spiked spectrum slow. So once outliers show, the iteration starts again and
keeps its first directions. They span the outliers, and all later ones are made conjugate to them.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import block, lanes, vector
from jaxspec._linalg.block import Block
from jaxspec._linalg.vector import Map, Vector

# Each step reads all the directions that are kept, so long vectors get fewer. The budgets are in
# numbers.
_MOST_ROWS, _CACHE_BUDGET = 40, 2**21
_FEW_ROWS, _MEMORY_BUDGET = 16, 2**25
SPIKED = 20.0  # a spread of curvatures from which that pays
_CLEANING_PERIOD = 8  # in steps, of taking out what rounding has left in the residual along them


def rows_to_keep(size: int) -> int:
    """Return how many outliers are worth keeping out, among so many variables."""
    return min(max(_CACHE_BUDGET // size, _FEW_ROWS), _MOST_ROWS, max(_MEMORY_BUDGET // size, 1))


class _Kept(NamedTuple):
    """Conjugate directions p with their images H p and pᵀHp, and zeros in the rows not filled."""

    rows: tuple[Block, Block, jax.Array]
    filled: jax.Array

    def with_one_more(self, row: tuple[Vector, Vector, jax.Array]) -> "_Kept":
        place = lanes.highest(self.filled)  # One place for all lanes keeps the write in place.
        rows = jax.tree.map(lambda old, new: old.at[place].set(new, mode="drop"), self.rows, row)
        return _Kept(rows, self.filled + 1)

    def solve(self, iterate: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        """Return x and its residual after the exact step among these directions."""
        (directions, images, bends), (x, residual) = self.rows, iterate
        shares = vector.divide(block.dot(directions, residual), bends)
        step, change = block.combine(shares, (directions, images))
        return vector.add(x, step), vector.sub(residual, change)

    def conjugate(self, direction: Vector) -> Vector:
        """Return the part of a direction that is conjugate to all of these."""
        directions, images, bends = self.rows
        shares = vector.divide(block.dot(images, direction), bends)
        return vector.sub(direction, block.combine(shares, directions))


class _Carry(NamedTuple):
    x: Vector
    residual: Vector
    direction: Vector
    kept: _Kept | None
    softest: jax.Array  # of the curvatures met so far
    stiffest: jax.Array
    steps: jax.Array
    going: jax.Array


def solve(
    product: Map,
    rhs: Vector,
    bounds: Vector,
    active: jax.Array,
    *,
    max_steps: Any,
    flat: float,
    deflate: bool,
) -> tuple[Vector, jax.Array, jax.Array]:
    """Return x with H x = rhs, whether its residual is within the bounds, and the products made.

    Args:
        product: Multiplies by H.
        rhs: The right-hand side.
        bounds: The residual that may be left in each entry.
        active: False in lanes whose answer is not needed.
        max_steps: The limit on products.
        flat: A direction whose curvature is no larger in size ends the iteration.
        deflate: Whether to keep outliers out, which compiles the product a second time.
    """
    # With a largest entry of 1, the squares are in range.
    unit = vector.max_norm(rhs)
    unit = jnp.where(unit > 0, unit, 1)
    rhs, bounds = vector.scale(1 / unit, (rhs, bounds))

    def step(old: _Carry) -> _Carry:
        direction, kept = old.direction, old.kept
        image = product(direction)
        pairs = (direction, image), (direction, direction), (old.residual, old.residual)
        bend, length, squares = vector.dots(*pairs)
        curvature = abs(bend) / length
        moves = old.going & (curvature > flat)
        x = lanes.select(moves, vector.add_scaled(old.x, squares / bend, direction), old.x)
        residual = vector.add_scaled(old.residual, -squares / bend, image)
        residual = lanes.select(moves, residual, old.residual)
        if kept is not None:
            kept = kept.with_one_more((direction, image, bend))
            due = moves & (kept.filled % _CLEANING_PERIOD == 0)
            x, residual = lanes.when(due, kept.solve, (x, residual))
        following = vector.add_scaled(residual, vector.dot(residual, residual) / squares, direction)
        following = following if kept is None else kept.conjugate(following)
        steps = old.steps + old.going.astype(jnp.int32)
        going = moves & ~vector.within(residual, bounds) & (steps < max_steps)
        softest, stiffest = (
            jnp.minimum(old.softest, curvature),
            jnp.maximum(old.stiffest, curvature),
        )
        return _Carry(x, residual, following, kept, softest, stiffest, steps, going)

    def goes_on_plainly(carry: _Carry) -> jax.Array:
        return carry.going & ~(deflate & (carry.stiffest > SPIKED * carry.softest))

    def deflated(old: _Carry) -> _Carry:
        rows = block.zeros((rhs, rhs, unit), rows_to_keep(vector.size(rhs)))
        again = old._replace(direction=old.residual, kept=_Kept(rows, jnp.int32(0)))
        return lanes.loop(lambda carry: carry.going, step, again)._replace(kept=None)

    zero, going = jnp.zeros_like(unit), active & ~vector.within(rhs, bounds)
    end = _Carry(vector.zeros_like(rhs), rhs, rhs, None, zero + jnp.inf, zero, jnp.int32(0), going)
    end = lanes.repeat(goes_on_plainly, step, end)
    if deflate:
        end = lanes.when(end.going, deflated, end)
    return vector.scale(unit, end.x), vector.within(end.residual, bounds), end.steps
