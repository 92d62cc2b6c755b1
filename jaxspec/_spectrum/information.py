"""The inverse of a log-likelihood's Hessian, in the directions where that means something.

A fit is never exactly at its minimum, and the gradient that is left gives a flat direction a small
curvature of either sign. Rounding does the same, and at a kink the derivatives say nothing at all.
So the Hessian is believed only where f bears it out:

- a parameter whose slope predicts a decrease that f does not show is on a kink, and is held fixed;
- so is one whose own curvature changes over its own Newton step, as on a tail that only falls;
- any other curvature must be the same again at the end of the Newton step;
- a negative one must also show in the values of f.

All of that stays near the point. Far from it, a model may hang or raise an error.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec._linalg import block, lanes, scaling, symmetric, vector
from jaxspec._linalg.block import Operator
from jaxspec._linalg.symmetric import Modes, jittered
from jaxspec._linalg.vector import Vector
from jaxspec._problem.problem import NEGLIGIBLE_FLOAT64, Point, Problem
from jaxspec._spectrum.hessian import Hessian

_DISTANCE = 0.1  # to the minimum, in standard errors, beyond which a point is not one
_NOISE_MARGIN = 30  # a solve may leave this many times the noise of f to gain
_SOLVED_ROUNDINGS = 100  # of the params: a solve gets no nearer, or than a negligible step
_REFUSED = 0.1  # a step that gains under this share of the predicted decrease has met a kink
# No step moves a parameter by more than this share of 1 + its size. A longer Newton step is noise
# over no curvature, and would disturb the params that are well determined.
_LONGEST = 0.1
_SIZES = np.r_[1, np.geomspace(0.3, 1e-12, 24)]  # the shares of a step that are tried in turn
_SAMPLES, _SAMPLE_ROUNDINGS = 4, 2  # of the noise of f, and their distance from the point
_SAMPLE_MARGIN = 4.0  # a change within this many times their mean may be nothing else
_CHANGE = 0.25  # of a curvature over the Newton step, beyond which it counts as none
_JITTER, _LEAST_JITTER = 16, 1e-13  # added to that step: in roundings of x, and as a share of it
# A parameter is undetermined if flat directions add this share to its variance, at the largest
# curvature that they may have, or if it makes up this share of one.
_SHARE = 0.02
# The spans over which f may bear out a negative curvature, as shares of the longest. That is at
# most so many standard errors.
_SPANS, _WIDEST = np.logspace(0, -7, 8), 100


class Inverse(NamedTuple):
    """The inverse without the flat directions, and what the point is."""

    matrix: jax.Array
    undetermined: jax.Array  # the params that have a part in those
    finite: jax.Array
    stationary: jax.Array
    saddle: jax.Array


def invert(hessian: Hessian) -> Inverse:
    """Return it, in the coordinates of the params."""
    problem, like = Problem(hessian.sample), hessian.x
    point = _with_noise(problem, problem.start(like))
    x, gradient = block.coordinates(like), block.coordinates(point.gradient)
    matrix = block.to_matrix(hessian.operator(), like)
    finite = point.finite & jnp.all(jnp.isfinite(matrix))
    matrix = jnp.where(finite, matrix, 0)
    tolerance = _tolerance(problem, point, scaling.unit_diagonal(matrix))
    free = 1 - _held(hessian, problem, point, matrix, tolerance).astype(x.dtype)

    def among_free(x: Vector) -> Operator:
        return scaling.on_both_sides(block.from_coordinates(free, like), hessian.at(x))

    modes = symmetric.factor(hessian.system()._replace(hessian=among_free))
    flat = modes.flat
    # In these rows, H is diagonal with entries ±1. A row of zeros in H has no direction.
    sizes = jnp.where(flat, modes.rounding, abs(modes.values))
    rows = modes.directions * jax.lax.rsqrt(sizes)[:, None]
    signs = jnp.where(~flat & jnp.any(rows != 0, axis=1), jnp.sign(modes.values), 0)
    slopes, reaches = block.matmul(rows, gradient), 1 / jnp.max(abs(rows) / (1 + abs(x)), axis=1)

    step = block.matmul(-signs * jnp.clip(slopes, -_LONGEST * reaches, _LONGEST * reaches), rows)
    step /= jnp.maximum(jnp.max(abs(step) / (1 + abs(x))) / _LONGEST, 1)
    end, _ = _step(problem, point, step, point.loss + tolerance)
    vectors = block.from_coordinates(rows, like)
    there = block.dot(vectors, _near(hessian, end)(vectors))

    bends_down = (signs < 0) & (abs(block.diagonal(there) + 1) <= _CHANGE)
    steepest = jnp.argmax(jnp.where(bends_down, reaches, 0))
    widest = jnp.where(jnp.any(bends_down), jnp.minimum(_LONGEST * reaches[steepest], _WIDEST), 0)
    saddle = _falls_along(problem, point, rows[steepest], widest)
    # A flat direction has no standard error, and must simply have no slope to speak of.
    gains = jnp.minimum(slopes**2, jnp.where(slopes == 0, 0, abs(slopes) * reaches))
    decrement = jnp.sum(jnp.where(flat, slopes**2 * sizes, gains))
    decrement += jnp.sum((free * gradient * (1 + abs(x))) ** 2, where=modes.weights == 0)
    inverse, undetermined = _where_stable(modes, rows, signs > 0, there)
    return Inverse(inverse, undetermined, finite, decrement <= tolerance, saddle)


def _near(hessian: Hessian, x: Vector) -> Operator:
    """Return the Hessian a few roundings from x, since a tiny step may have changed nothing."""
    return hessian.at(jittered(x, max(_JITTER * hessian.sample.eps, _LEAST_JITTER), 0))


def _with_noise(problem: Problem, point: Point) -> Point:
    """Return the point with the change of f between neighbouring floats as its noise.

    `Problem.attempt` cannot serve: it sees noise only along a run's steps, and here is no run.
    """
    share = _SAMPLE_ROUNDINGS * problem.objective.eps
    values = jax.lax.map(
        lambda index: problem.objective.value(jittered(point.x, share, index)),
        jnp.arange(_SAMPLES),
    )
    changes = jnp.where(jnp.isfinite(values), abs(values - point.loss), 0)
    return point._replace(noise=_SAMPLE_MARGIN * jnp.mean(changes))


def _step(
    problem: Problem, point: Point, step: jax.Array, ceiling: jax.Array
) -> tuple[Vector, jax.Array]:
    """Return x and f after as much of a step as lowers f. All of it may raise f to the ceiling.

    The solvers' searches cannot serve: where f shows no change they believe the slopes, and whether
    those can be believed is the question here.
    """
    move, sizes = block.from_coordinates(step, point.x), jnp.asarray(_SIZES, step.dtype)

    def attempt(carry: Any) -> Any:
        trials = carry[0]
        value = problem.objective.value(vector.add_scaled(point.x, sizes[trials], move))
        passed = jnp.where(trials == 0, value <= ceiling, value < point.loss)
        return trials + 1, jnp.where(passed, sizes[trials], 0), jnp.where(passed, value, point.loss)

    start = jnp.int32(0), jnp.zeros_like(point.loss), point.loss
    _, size, value = lanes.repeat(lambda c: (c[1] == 0) & (c[0] < len(sizes)), attempt, start)
    return lanes.select(size > 0, vector.add_scaled(point.x, size, move), point.x), value


def _tolerance(problem: Problem, point: Point, weights: jax.Array) -> jax.Array:
    """Return the gᵀH⁻¹g of a point that is near the minimum, or as near as a solve can get."""
    eps, scaled = problem.objective.eps, vector.divide(block.coordinates(point.x), weights)
    rounding = max(NEGLIGIBLE_FLOAT64, _SOLVED_ROUNDINGS * eps) * vector.norm(scaled)
    noise = jnp.maximum(eps**0.75 * abs(point.loss), _NOISE_MARGIN * point.noise)
    return _DISTANCE**2 + noise + rounding**2


def _held(
    hessian: Hessian, problem: Problem, point: Point, matrix: jax.Array, tolerance: jax.Array
) -> jax.Array:
    """Return the params on a kink or a tail, from a step of each by its own slope and curvature.

    Their coupling to the rest is negligible, and as computed it is mostly error.
    """
    x, gradient = block.coordinates(point.x), block.coordinates(point.gradient)
    own = block.diagonal(matrix)
    sloped = (gradient != 0) & (gradient**2 >= tolerance * own)
    lengths = jnp.minimum(abs(gradient / own), _LONGEST * (1 + abs(x)))
    step = jnp.where(gradient == 0, 0, -jnp.sign(gradient) * lengths)
    slope, bend = -vector.dot(gradient, step), vector.dot(step, block.matmul(matrix, step))
    predicted = slope * jnp.where(bend > slope, slope / bend, 1) / 2
    end, value = _step(problem, point, step, point.loss + tolerance / 2)
    gain = point.loss - value
    refused = (gain < tolerance / 2) & (gain < _REFUSED * predicted)
    there = block.to_matrix(_near(hessian, end), end)
    changed = abs(block.diagonal(there) - own) > _CHANGE * abs(own)
    # Far along a tail the curvature rounds to zero before the ties do. They would then make a
    # saddle, but one too slight for f to show over the whole size of the parameter.
    falls = jnp.where(matrix == 0, 0, ((1 + abs(x))[:, None] * matrix) ** 2 / abs(own))
    lost = (own == 0) & ~sloped & (jnp.sum(falls, axis=1) < problem.resolution(point))
    tails = lost | (changed & (~sloped | (abs(gain) + predicted < tolerance / 2)))
    # What is tied to a tail is part of it. A tie that is only error does not come out again.
    ties, again = _correlations(matrix), _correlations(there)
    tied = (ties**2 > _SHARE) & (abs(again - ties) < _CHANGE * abs(ties))
    return (sloped & refused) | tails | jnp.any(tails & tied & tied.T, axis=1)


def _correlations(matrix: jax.Array) -> jax.Array:
    units = jax.lax.rsqrt(block.diagonal(matrix))
    return units[:, None] * matrix * units


def _falls_along(
    problem: Problem, point: Point, direction: jax.Array, widest: jax.Array
) -> jax.Array:
    """Return whether f bears out a curvature of −1 along a direction, within the widest span."""
    move = block.from_coordinates(jnp.where(widest > 0, direction, 0), point.x)
    spans = widest * _SPANS.astype(direction.dtype)
    values = jax.lax.map(
        lambda span: problem.objective.value(vector.add_scaled(point.x, span, move)),
        jnp.concatenate([spans, -spans]),
    )
    falls = 2 * point.loss - values[: len(spans)] - values[len(spans) :]
    visible = spans**2 > _NOISE_MARGIN * problem.resolution(point)
    return jnp.any(visible & (abs(falls / spans**2 - 1) < 2 * _CHANGE))


def _where_stable(
    modes: Modes, rows: jax.Array, curved: jax.Array, there: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return the inverse in the directions that curve up as much `there`, and the other params."""
    eye = jnp.eye(len(rows), dtype=rows.dtype)
    # The directions that do not curve up count as having changed entirely, and stay apart.
    change = jnp.where(curved[:, None] & curved, there - eye, jnp.where(curved, 0, eye))
    finite = jnp.all(jnp.isfinite(change))
    changes, columns = jnp.linalg.eigh(jnp.where(finite, change, 0))
    rotated = block.matmul(columns.T, rows)
    kept = jnp.where((finite & (abs(changes) <= _CHANGE))[:, None], rotated, 0)
    inverse = block.matmul(kept.T, kept)
    undetermined = jnp.sum((rotated - kept) ** 2, axis=0) > _SHARE * block.diagonal(inverse)
    in_flat = modes.flat[:, None] & (abs(modes.directions) > _SHARE * modes.weights)
    return inverse, undetermined | jnp.any(in_flat, axis=0) | (modes.weights == 0)
