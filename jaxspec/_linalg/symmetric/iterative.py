"""The solve of a large symmetric system, by conjugate gradients in the scaled variables.

In exact arithmetic an outlying eigenvalue costs one step. Rounding brings it back every few steps,
which is what makes a spiked spectrum slow. So once outliers show, the iteration starts again and
keeps its first directions. They span the outliers, and all later ones are made conjugate to them.
"""

import functools
from typing import Any, NamedTuple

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
_SPIKED = 20.0  # a spread of curvatures from which that pays


class _Kept(NamedTuple):
    """Directions P with P H Pᵀ = diag(signs), and zeros in the rows not yet filled."""

    directions: Block
    images: Block
    signs: jax.Array
    filled: jax.Array  # −1 until outliers have shown


class _Carry(NamedTuple):
    x: Vector
    residual: Vector
    direction: Vector  # the next to try, or the one that was refused
    kept: _Kept | None
    squares: jax.Array  # of the residual
    curvature: jax.Array  # of the last direction tried, at unit length
    softest: jax.Array
    stiffest: jax.Array
    within_error: jax.Array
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
    deflates: bool = True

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
                is_error, fine = jnp.array(False), abs(curvature) > eps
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
            squares, steps = vector.dot(residual, residual), old.steps + going.astype(jnp.int32)
            following = vector.add_scaled(residual, squares / old.squares, direction)
            if kept is not None:
                deflate = functools.partial(_deflate, direction, image, bend, old.squares)
                parts = kept, x, residual, squares, following
                kept, x, residual, squares, following = lanes.when(
                    moving & (kept.filled >= 0), deflate, parts
                )
                restart = (kept.filled < 0) & (stiffest > _SPIKED * softest)
                kept = kept._replace(filled=jnp.where(restart, 0, kept.filled))
                following = lanes.select(restart, residual, following)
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
                within_error=old.within_error & (is_error | ~going),
                solved=solved,
                steps=steps,
                going=moving & ~solved & (steps < request.max_products),
            )

        squares, done, zero = (
            vector.dot(rhs, rhs),
            vector.within(rhs, bounds),
            vector.zeros_like(rhs),
        )
        kept = None
        if self.deflates:
            rows = block.zeros(rhs, rows_to_keep(vector.size(rhs)))
            kept = _Kept(rows, rows, jnp.zeros(block.length(rows), squares.dtype), jnp.int32(-1))
        one, going = jnp.ones_like(squares), active & ~done & (request.max_products > 0)
        scalars = squares, one, jnp.inf * one, 0 * one, done | going, done, jnp.int32(0), going
        end = lanes.loop(lambda carry: carry.going, step, _Carry(zero, rhs, rhs, kept, *scalars))
        return Found(
            x=vector.scale(unit, vector.multiply(scales, end.x)),
            solved=end.solved,
            within_error=end.within_error,
            valley=zero,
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


def _deflate(
    direction: Vector, image: Vector, bend: jax.Array, squares: jax.Array, parts: Any
) -> Any:
    """Keep a direction if there is room, solve among those kept, and turn away from them."""
    kept, x, residual = parts[:3]
    row = *vector.scale(jax.lax.rsqrt(abs(bend)), (direction, image)), jnp.sign(bend)
    directions, images, signs = jax.tree.map(
        lambda rows, row: rows.at[kept.filled].set(row, mode="drop"), kept[:3], row
    )
    shares = signs * block.dot(directions, residual)
    x = vector.add(x, block.combine(shares, directions))
    residual = vector.sub(residual, block.combine(shares, images))
    new_squares = vector.dot(residual, residual)
    following = vector.add_scaled(residual, new_squares / squares, direction)
    following = vector.sub(
        following, block.combine(signs * block.dot(images, following), directions)
    )
    return _Kept(directions, images, signs, kept.filled + 1), x, residual, new_squares, following
