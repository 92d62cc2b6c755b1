"""The paper's step within a box: the least of gᵀs + ½ sᵀ(H + αI) s, by an active-set method.

A mere clip would leave the free entries where they were to go had all moved, which in a narrow
valley is far up its side. Every round lowers the model, so the step descends however early it ends.
The dual of `composite` would serve too, but takes ten times the steps where the units differ.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec._linalg import block, cholesky, lanes, lowrank, vector
from jaxspec._linalg.lowrank import LowRank
from jaxspec._linalg.vector import Map, Vector
from jaxspec._problem.terms.separable import Piece

_MAX_ROUNDS = 20  # below full rank, where the model is not worth more
_SIZES = np.array([1, 0.25, 0.05])  # of the clipped steps that a round tries


class Face(NamedTuple):
    """The step, the entries that it leaves on a bound, and the solve with H + αI on the others."""

    step: Vector
    held: Vector
    solve: Map


class _Round(NamedTuple):
    step: Vector
    held: Vector
    factor: jax.Array  # for the entries that are not
    next_held: Vector
    rounds: jax.Array
    going: jax.Array


def solve(
    curvature: LowRank | None, damping: jax.Array, gradient: Vector, box: Piece, active: jax.Array
) -> Face:
    """Return the step, given the box as seen from where it begins."""
    plain = box.clip(vector.scale(-1 / damping, gradient))
    if curvature is None:
        held = box.holds(plain, gradient)
        return Face(plain, held, lambda rhs: vector.without(held, vector.scale(1 / damping, rhs)))
    values, vectors = curvature
    whole = block.spans_all(vectors)
    factorize, inverse = (_by_entries if whole else _by_woodbury)(curvature, damping)

    def multiply(step: Vector) -> Vector:
        return block.apply_to_one(functools.partial(lowrank.multiply, curvature, damping), step)

    def one_round(old: _Round) -> _Round:
        held, slope = old.next_held, vector.add(gradient, multiply(old.step))
        factor = factorize(held)
        move = vector.scale(-1, inverse(held, factor, slope))
        step, slope, arrived = _follow(box, multiply, old.step, slope, move)
        # Entries join as they are met, and are let go only at the least point of their face.
        stays = jax.tree.map(jnp.logical_or, held, box.holds(step, vector.scale(-1, move)))
        pushed = jax.tree.map(jnp.logical_and, held, box.holds(step, slope))
        next_held = lanes.select(arrived, pushed, stays)
        going = ~vector.equal(next_held, held)
        going &= old.rounds < _MAX_ROUNDS + 3 * len(values) * whole
        return _Round(step, held, factor, next_held, old.rounds + 1, going)

    # Without H the clip is the answer, and the factor is known.
    is_flat, eye = values[0] == 0, jnp.eye(len(values), dtype=damping.dtype)
    blank = eye * jax.lax.rsqrt(damping) if whole else jnp.zeros_like(eye)
    step = lanes.select(is_flat, plain, vector.zeros_like(gradient))
    held = box.holds(step, gradient)
    start = _Round(step, held, blank, held, jnp.int32(0), active & ~is_flat)
    end = lanes.repeat(lambda carry: carry.going, one_round, start)
    return Face(end.step, end.held, functools.partial(inverse, end.held, end.factor))


def _follow(
    box: Piece, multiply: Map, start: Vector, slope: Vector, move: Vector
) -> tuple[Vector, Vector, jax.Array]:
    """Return the best of a few clipped steps, its slope, and whether no bound was in the way."""

    def reach(x: jax.Array, d: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
        return jnp.where(d == 0, jnp.inf, (jnp.where(d < 0, lower, upper) - x) / d)

    reaches = jax.tree.map(reach, start, move, box.lower, box.upper)
    nearest = vector.least(reaches)

    def attempt(size: jax.Array) -> tuple[jax.Array, Vector, Vector]:
        def entry(x: Any, d: Any, reach: Any, lower: Any, upper: Any) -> jax.Array:
            return jnp.where(reach <= size, jnp.where(d < 0, lower, upper), x + size * d)

        step = jax.tree.map(entry, start, move, reaches, box.lower, box.upper)
        change = vector.sub(step, start)
        image = multiply(change)
        return vector.dot(change, vector.add_scaled(slope, 0.5, image)), step, image

    sizes = jnp.minimum(jnp.maximum(np.r_[0, _SIZES].astype(nearest.dtype), nearest), 1)
    values, steps, images = jax.vmap(attempt)(sizes)
    best = jnp.argmin(values)
    return block.take(steps, best), vector.add(slope, block.take(images, best)), nearest >= 1


_Reduced = tuple[Callable[[Vector], jax.Array], Callable[[Vector, jax.Array, Vector], Vector]]


def _by_entries(curvature: LowRank, damping: jax.Array) -> _Reduced:
    """Return how to factorize and solve on a face, where H is the whole Hessian."""
    values = curvature.values
    eye = jnp.eye(len(values), dtype=values.dtype)

    def factorize(held: Vector) -> jax.Array:
        rows = jax.vmap(block.coordinates)(curvature.vectors)
        matrix = block.matmul(rows.T * (values + damping), rows)
        matrix *= 1 + 4 * len(values) ** 0.5 * vector.eps(values) * eye  # against a breakdown
        fixed = block.coordinates(jax.tree.map(lambda h: h.astype(eye.dtype), held)) > 0
        return cholesky.inverse_factor(jnp.where(fixed[:, None] | fixed, eye, matrix))

    def inverse(held: Vector, factor: jax.Array, rhs: Vector) -> Vector:
        half = block.matmul(factor, block.coordinates(vector.without(held, rhs)))
        return block.from_coordinates(block.matmul(half, factor), rhs)

    return factorize, inverse


def _by_woodbury(curvature: LowRank, damping: jax.Array) -> _Reduced:
    """Return the same for a part of it, in O(rank² · n)."""
    vectors, roots = curvature.vectors, jnp.sqrt(curvature.values / damping)
    eye = jnp.eye(len(roots), dtype=roots.dtype)

    def factorize(held: Vector) -> jax.Array:
        gram = block.dot(vector.without(held, vectors), vectors)
        return cholesky.inverse_factor(eye + roots[:, None] * gram * roots) * roots

    def inverse(held: Vector, factor: jax.Array, rhs: Vector) -> Vector:
        half = block.matmul(factor, block.dot(vectors, vector.without(held, rhs)))
        rest = vector.sub(rhs, block.combine(block.matmul(half, factor), vectors))
        return vector.without(held, vector.scale(1 / damping, rest))

    return factorize, inverse
