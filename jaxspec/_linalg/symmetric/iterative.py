"""The solve of a large symmetric system, by conjugate gradients in the scaled variables.

In exact arithmetic an outlying eigenvalue costs one step. Rounding brings it back every few steps,
which is what makes a spiked spectrum slow. So once outliers show, the iteration starts again and
keeps its first directions. They span the outliers, and all later ones are made conjugate to them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import block, lanes, vector
from jaxspec._linalg.block import Block, Operator
from jaxspec._linalg.symmetric.system import NOISE_MARGIN, Found, Request
from jaxspec._linalg.vector import Vector

# Each step reads all the directions that are kept, so long vectors get fewer. The budgets are in
# numbers.
_MOST_ROWS, _CACHE_BUDGET = 40, 2**21
_FEW_ROWS, _MEMORY_BUDGET = 16, 2**25
SPIKED = 20.0  # a spread of curvatures from which that pays
_CLEANING_PERIOD = 8  # in steps, of taking out what rounding has left in the residual along them


class _Kept(NamedTuple):
    """Directions P with P H Pᵀ = diag(signs), and zeros in the rows not yet filled."""

    directions: Block
    images: Block
    signs: jax.Array
    filled: jax.Array

    @classmethod
    def none(cls, like: Vector) -> "_Kept":
        rows = block.zeros(like, rows_to_keep(vector.size(like)))
        return cls(rows, rows, jnp.zeros(block.length(rows), vector.dtype(like)), jnp.int32(0))

    def with_one_more(
        self, direction: Vector, image: Vector, bend: jax.Array, flag: jax.Array
    ) -> "_Kept":
        """Keep a direction if there is room. A lane whose flag is not set keeps zeros."""
        row = *vector.scale(jax.lax.rsqrt(abs(bend)), (direction, image)), jnp.sign(bend)
        row, place = lanes.select(flag, row, vector.zeros_like(row)), lanes.highest(self.filled)
        rows = jax.tree.map(lambda rows, row: rows.at[place].set(row, mode="drop"), self[:3], row)
        return _Kept(rows[0], rows[1], rows[2], self.filled + 1)

    def solve(self, iterate: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        """Return x and its residual after the exact step among these directions."""
        x, residual = iterate
        shares = self.signs * block.dot(self.directions, residual)
        step, change = block.combine(shares, (self.directions, self.images))
        return vector.add(x, step), vector.sub(residual, change)

    def conjugate(self, direction: Vector) -> Vector:
        """Return the part of a direction that is conjugate to all of these."""
        shares = self.signs * block.dot(self.images, direction)
        return vector.sub(direction, block.combine(shares, self.directions))


class _Carry(NamedTuple):
    x: Vector
    residual: Vector
    direction: Vector  # the next to try, or the one that was refused
    kept: _Kept | None
    squares: jax.Array  # of the residual
    curvature: jax.Array  # of the last direction tried, at unit length
    softest: jax.Array
    stiffest: jax.Array
    solved: jax.Array
    steps: jax.Array
    going: jax.Array


def rows_to_keep(size: int) -> int:
    """Return how many outliers are worth keeping out, among so many variables."""
    return min(max(_CACHE_BUDGET // size, _FEW_ROWS), _MOST_ROWS, max(_MEMORY_BUDGET // size, 1))


class Iterative(NamedTuple):
    """H, and its scales."""

    product: Operator
    scales: Vector
    eps: float
    num_products: jax.Array
    deflates: bool = True  # which a rough solve does without, to stay quick to compile

    def solve(self, request: Request, active: jax.Array) -> Found:
        """Iterate until the residual is within its bounds, or a direction cannot be followed."""
        scales, eps = self.scales, self.eps
        # With a largest entry of 1, the squares are in range.
        unit = vector.max_norm(vector.multiply(scales, request.rhs))
        unit = jnp.where(unit > 0, unit, 1)
        rhs, bounds, errors = (
            None if part is None else vector.scale(1 / unit, vector.multiply(scales, part))
            for part in (request.rhs, request.bounds, request.errors)
        )

        def step(old: _Carry) -> _Carry:
            direction, going = old.direction, old.going
            image = block.apply_to_one(self.product, vector.multiply(scales, direction))
            image = jax.tree.map(lambda w, y: jnp.where(w > 0, w * y, 0), scales, image)
            bend, length = vector.dots((direction, image), (direction, direction))
            curvature = bend / length
            if errors is None:
                fine = abs(curvature) > eps
                size = jnp.where(fine, old.squares / bend, 0)
            else:
                is_error = old.squares <= NOISE_MARGIN * _error_along(direction, errors, eps)
                fine = (curvature > eps**0.5) | ((curvature > eps**2) & ~is_error)
                # A direction that curves down, or not at all, is the last, but leads downhill.
                size = old.squares / jnp.maximum(abs(bend), eps**2 * length)
                size = jnp.where(jnp.isfinite(size) & (fine | ~is_error), size, 0)
            moving, size = going & fine, jnp.where(going, size, 0)
            softest = jnp.minimum(old.softest, jnp.where(moving, abs(curvature), jnp.inf))
            stiffest = jnp.maximum(old.stiffest, abs(curvature))

            residual = vector.add_scaled(old.residual, -size, image)
            residual = lanes.select(moving, residual, old.residual)
            x, kept = vector.add_scaled(old.x, size, direction), old.kept
            if kept is not None:
                kept = kept.with_one_more(direction, image, bend, moving)
                due = moving & (kept.filled % _CLEANING_PERIOD == 0)
                x, residual = lanes.when(due, kept.solve, (x, residual))
            squares, steps = vector.dot(residual, residual), old.steps + going.astype(jnp.int32)
            following = vector.add_scaled(residual, squares / old.squares, direction)
            if kept is not None:
                following = kept.conjugate(following)
            ended = ~fine & (errors is not None) & jnp.isfinite(curvature)
            solved = old.solved | (going & (ended | vector.within(residual, bounds)))
            return _Carry(
                x=x,
                residual=residual,
                direction=lanes.select(moving, following, direction),
                kept=kept,
                squares=squares,
                curvature=jnp.where(going, curvature, old.curvature),
                softest=softest,
                stiffest=stiffest,
                solved=solved,
                steps=steps,
                going=moving & ~solved & (steps < request.max_products),
            )

        squares, done = vector.dot(rhs, rhs), vector.within(rhs, bounds)
        zero = vector.zeros_like(rhs)
        one, going = jnp.ones_like(squares), active & ~done & (request.max_products > 0)
        scalars = squares, one, jnp.inf * one, 0 * one, done, jnp.int32(0), going
        end = _Carry(zero, rhs, rhs, None, *scalars)

        def deflated(old: _Carry) -> _Carry:
            again = old._replace(direction=old.residual, kept=_Kept.none(rhs))
            return lanes.loop(lambda carry: carry.going, step, again)._replace(kept=None)

        def is_flat(carry: _Carry) -> jax.Array:
            return carry.going & (carry.stiffest <= SPIKED * carry.softest)

        if self.deflates:
            end = lanes.repeat(is_flat, step, end)
            end = lanes.when(end.going, deflated, end)
        else:
            end = lanes.loop(lambda carry: carry.going, step, end)
        return Found(
            x=vector.scale(unit, vector.multiply(scales, end.x)),
            solved=end.solved,
            curves_down=end.curvature <= 0,
            down=vector.multiply(scales, end.direction),
            softest=end.softest,
            num_products=end.steps,
        )


def _error_along(direction: Vector, errors: Block, eps: float) -> jax.Array:
    """Return the mean error of b's part along a direction."""
    sizes, samples = vector.absolute(direction), range(block.length(errors))
    most, length, *parts = vector.dots(
        (sizes, block.mean_size(errors)),
        (sizes, sizes),
        *((direction, block.take(errors, index)) for index in samples),
    )
    # The iteration seeks out the residual's own error, which then lines up with the direction by up
    # to √n times more than another sample does.
    sampled = vector.size(sizes) ** 0.5 * sum(map(abs, parts)) / len(parts)
    return jnp.minimum(sampled, most) + eps * jnp.sqrt(length)
