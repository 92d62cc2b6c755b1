"""A quasi-Newton step kept within a box, from products with the inverse Hessian estimate M alone.

The step is −M (g + λ), where the forces λ hold at their bounds the entries that would cross them.
The other entries then move as the model wants them to beside those. A mere clip would leave them
where they were to go had all moved, which in a narrow valley is far up its side.

λ starts as the forces that hold x, and with no bound in the way that is all. Otherwise conjugate
gradients improve it. Their preconditioner brings the step within the box in a simpler metric than
M's: its diagonal at first, and if that is slow, the initial matrix with all of H.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from jaxspec._linalg import lanes, vector
from jaxspec._linalg.vector import Map, Vector
from jaxspec._step.separable import Piece

# What bringing the step within the box may cost the model, as a share of the step's own gain. For a
# clip it is small, because the cost of stiff directions in the memory does not show.
_CLIP_TOLERANCE, _PROJECTION_TOLERANCE = 1e-3, 0.03
# The diagonal gets this many products, which cost about as much as one projection.
_DIAGONAL_PRODUCTS = 8
# A force that falls to zero within this multiple of the best change is let go. Below 2, the change
# is still a gain.
_OVERSHOOT = 1.5

# (clip, s, λ, active) ↦ the nearest step to s + M₀ λ that the clip leaves alone, its forces, and
# whether it was found
Projection: TypeAlias = Callable[[Map, Vector, Vector, jax.Array], tuple[Any, ...]]


class Metric(NamedTuple):
    """What is known of M, and of the initial matrix M₀ that it builds on."""

    multiply: Map
    diagonal: Vector  # an estimate
    stiffness: Callable[[Vector], jax.Array]  # s ↦ the part of sᵀM⁻¹s that is due to H
    project: Projection | None  # in the metric of M₀
    has_curvature: jax.Array  # whether that is more than a clip


class _Guess(NamedTuple):
    """What the preconditioner makes of a step."""

    step: Vector
    forces: Vector
    change: Vector  # that it advises for the forces


class _Carry(NamedTuple):
    step: Vector
    forces: Vector  # positive at an upper bound, and negative at a lower
    guess: _Guess
    direction: Vector  # of the last change of the forces
    image: Vector  # M times that, over its curvature; zero if the next is to start afresh
    reach: jax.Array  # how far a direction has had to be followed
    products: jax.Array
    going: jax.Array


def solve(
    metric: Callable[[], Metric],
    x: Vector,
    gradient: Vector,
    box: Piece,
    step: Vector,
    max_products: Any,
) -> Vector:
    """Return the point of the box where the model is least. However inexact, it is in the box.

    Args:
        metric: Returns M. It is called only if a bound is in the way.
        x: Where the step begins.
        gradient: ∇f(x).
        box: The piece of ψ that holds x.
        step: −M (g + λ), for the forces that hold x.
        max_products: The limit on products with M. With none, the step is only clipped.
    """
    room = Piece(vector.sub(box.lower, x), vector.sub(box.upper, x), box.slope)
    slope, forces = vector.add(gradient, box.slope), box.forces(x, gradient)
    needed = (max_products > 0) & (vector.max_norm(_excess(room, step, forces)) > 0)

    def settle(start: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        known, zero = metric(), vector.zeros_like(x)

        def improve(old: _Carry) -> _Carry:
            new = _precondition(known, room, slope, _descend(known, room, old))
            return new._replace(going=new.going & (new.products < max_products))

        guess = _Guess(*start, vector.divide(_excess(room, *start), known.diagonal))
        one = jnp.ones((), vector.dtype(x))
        first = _Carry(*start, guess, zero, zero, one, jnp.int32(0), needed)
        last = lanes.repeat(lambda carry: carry.going, improve, first).guess
        return last.step, last.forces

    step, forces = lanes.when(needed, settle, (step, forces))
    return _place(box, vector.add(x, step), forces)


def _place(box: Piece, y: Vector, forces: Vector) -> Vector:
    """Put each entry on the bound that holds it, or else within both."""

    def place(y: jax.Array, force: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
        return jnp.where(force > 0, upper, jnp.where(force < 0, lower, jnp.clip(y, lower, upper)))

    return jax.tree.map(place, y, forces, box.lower, box.upper)


def _excess(room: Piece, step: Vector, forces: Vector) -> Vector:
    return vector.sub(step, _place(room, step, forces))


def _precondition(metric: Metric, room: Piece, slope: Vector, old: _Carry) -> _Carry:
    """Bring the step within the box, and go on if that costs the model too much."""
    step, forces = old.step, old.forces
    excess = _excess(room, step, forces)
    guess = _Guess(step, forces, vector.divide(excess, metric.diagonal))
    cost, gain = vector.dots((excess, guess.change), (vector.add(slope, forces), step))
    going = cost + metric.stiffness(excess) > _CLIP_TOLERANCE * abs(gain)
    if metric.project is None:
        return old._replace(guess=guess, going=going)
    project, slow = metric.project, going & old.going & (old.products >= _DIAGONAL_PRODUCTS)
    slow &= metric.has_curvature

    def by_projection() -> tuple[_Guess, jax.Array]:
        clip = functools.partial(_place, room, forces=vector.zeros_like(step))
        inside, held, found = project(clip, step, forces, slow)
        change = vector.sub(held, forces)
        cost, descent = vector.dots((change, vector.sub(step, inside)), (slope, inside))
        # One that was not found is the dearest of all, and the next would fare no better.
        better = _Guess(inside, held, change), found & (cost > -_PROJECTION_TOLERANCE * descent)
        return lanes.select(slow, better, (guess, going))

    guess, going = lanes.branch(slow, by_projection, lambda: (guess, going))
    # Its advice has the right length already, and is not conjugate to the diagonal's.
    afresh = slow & (old.products == _DIAGONAL_PRODUCTS)
    image = lanes.select(afresh, vector.zeros_like(step), old.image)
    return old._replace(guess=guess, image=image, reach=jnp.where(slow, 1, old.reach), going=going)


def _descend(metric: Metric, room: Piece, old: _Carry) -> _Carry:
    """Take a step of conjugate gradients, in which no force comes to pull rather than push."""
    advice = old.guess.change
    sides = jax.tree.map(lambda f, new: jnp.sign(jnp.where(f == 0, new, f)), old.forces, advice)

    def pushing(change: jax.Array, force: jax.Array, side: jax.Array) -> jax.Array:
        return jnp.where(side * (force + change) > 0, change, -force)

    # At about its final length, the direction shows which forces it would end, all at once.
    conjugate = vector.add_scaled(advice, -vector.dot(advice, old.image), old.direction)
    direction = jax.tree.map(pushing, vector.scale(old.reach, conjugate), old.forces, sides)
    image = metric.multiply(direction)

    excess = _excess(room, old.step, sides)
    curvature, descent = vector.dots((direction, image), (direction, excess))
    best = descent / curvature
    usable = (best > 0) & (best < jnp.inf)
    limits = jax.tree.map(
        lambda force, change: jnp.where(force * jnp.sign(change) < 0, -force / change, jnp.inf),
        *(old.forces, direction),
    )
    limit = vector.least(limits)
    lets_go = limit < _OVERSHOOT * best
    size = jnp.where(usable, jnp.where(lets_go, limit, best), 0)
    forces = vector.add_scaled(old.forces, size, direction)
    return old._replace(
        step=vector.add_scaled(old.step, -size, image),
        forces=jax.tree.map(lambda force, end: jnp.where(end <= size, 0, force), forces, limits),
        direction=direction,
        image=vector.scale(jnp.where(usable & ~lets_go, 1 / curvature, 0), image),
        reach=jnp.where(usable, old.reach * best, old.reach),
        products=old.products + 1,
    )
