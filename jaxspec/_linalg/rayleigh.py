"""The least value of vᵀHv / vᵀMv, by preconditioned conjugate gradients on the sphere vᵀMv = 1.

Unlike Lanczos, it takes a preconditioner, and so suits variables whose units differ widely.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import lanes, vector
from jaxspec._linalg.vector import Map, Vector


class Lowest(NamedTuple):
    """The quotient, which is never below the least eigenvalue, and its vector."""

    value: jax.Array
    vector: Vector
    steps: jax.Array


class Limits(NamedTuple):
    """The search ends once `window` steps gain under `share` of the value, or only rounding.

    It also ends once the value is that near to `lower`, below which there is known to be none.
    """

    share: float
    window: Any
    rounding: Callable[[Vector], Any]  # the error of the quotient at a vector
    max_steps: Any
    lower: Any = -jnp.inf


class _Carry(NamedTuple):
    lowest: Lowest
    images: tuple[Vector, Vector]  # H v and M v
    direction: Vector
    guess: Vector  # the last residual, preconditioned
    slope: jax.Array  # its product with that residual
    level: jax.Array  # the value after the last notable gain
    idle: jax.Array  # steps since then
    going: jax.Array


def minimize(
    product: Map,
    metric: Map,
    precondition: Callable[[Vector, jax.Array], Vector],
    start: Vector,
    limits: Limits,
    active: jax.Array,
) -> Lowest:
    """Descend from `start`, at one product a step.

    Args:
        product: Multiplies by H.
        metric: Multiplies by M, which is positive semi-definite.
        precondition: Given a residual and the quotient θ, multiplies by a positive estimate of
            (H − θM)⁻¹.
        start: The first vector.
        limits: When to end.
        active: False in lanes whose answer is not needed.
    """

    def step(old: _Carry) -> _Carry:
        (value, v, steps), images = old.lowest, old.images
        tangent = vector.add_scaled(old.direction, -vector.dot(old.direction, images[1]), v)
        size = vector.norm(tangent)
        tangent = vector.scale(1 / size, tangent)
        tangent_images = product(tangent), metric(tangent)
        coupling, curvature, squared = vector.dots(
            *((tangent, y) for y in (images[0], *tangent_images))
        )
        length = jnp.sqrt(squared)

        # The least quotient on the circle through v and the tangent. At first there is no v.
        angle = jnp.arctan2(-2 * coupling / length, curvature / squared - value) / 2
        cos, sin = (
            jnp.where(steps == 0, 0, jnp.cos(angle)),
            jnp.where(steps == 0, 1, jnp.sin(angle)),
        )
        new, images = vector.add_scaled(
            vector.scale(cos, (v, images)), sin / length, (tangent, tangent_images)
        )
        value = vector.dot(new, images[0]) / vector.dot(new, images[1])

        # Polak and Ribière's rule, with the last direction carried round the circle.
        residual = vector.add_scaled(images[0], -value, images[1])
        guess = precondition(residual, value)
        slope, overlap = vector.dots((residual, guess), (residual, old.guess))
        share = jnp.maximum((slope - overlap) / old.slope, 0) * size
        carried = vector.add_scaled(vector.scale(cos, tangent), -sin * length, v)
        direction = vector.add_scaled(vector.scale(-1, guess), share, carried)

        steps, moved = steps + 1, old.going & jnp.isfinite(value)
        error = limits.share * abs(value) + limits.rounding(new)
        notable = old.level - value > error
        idle = jnp.where(notable, 0, old.idle + 1)
        settled = (idle >= limits.window) | (abs(value - limits.lower) <= error)
        return _Carry(
            lanes.select(moved, Lowest(value, new, steps), old.lowest),
            images,
            direction,
            guess,
            slope,
            jnp.where(notable, value, old.level),
            idle,
            moved & ~settled & (steps < limits.max_steps),
        )

    zero, infinity = vector.zeros_like(start), jnp.full((), jnp.inf, vector.dtype(start))
    lowest = Lowest(infinity, zero, jnp.int32(0))
    first = _Carry(lowest, (zero, zero), start, zero, infinity, infinity, jnp.int32(0), active)
    return lanes.loop(lambda carry: carry.going, step, first).lowest
