"""The search along a direction of negative or no curvature, for a point where F is lower."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import lanes, vector
from jaxspec._linalg.vector import Vector
from jaxspec._methods.saddle.neighbourhood import Neighbourhood
from jaxspec._problem.problem import Point, Problem

_DECREASE = 0.1  # the share of the model's gain that a step must make
# Both signs are tried at each size, so the trials span 30 decades.
_SHRINK, _MAX_TRIALS = 4.0, 100
# Doubling ends past the inflection of a quartic well, where the curvature is positive again.
_GROWTH, _MAX_GROWTHS = 2.0, 40
# Along a flat direction, most searches find nothing. They get few trials, and a gain must be this
# many times what the slope and rounding explain.
_FLAT_TRIALS, _FLAT_MARGIN = 12, 4


class Line(NamedTuple):
    """The best point so far, and what to try next."""

    point: Point
    gain: jax.Array  # zero until a trial passes
    slope: jax.Array
    size: jax.Array  # the next to try, with its sign
    trials: jax.Array
    growths: jax.Array
    finite: jax.Array  # whether the last trial was
    going: jax.Array


def along(
    problem: Problem,
    around: Neighbourhood,
    direction: Vector,
    curvature: jax.Array,
    flat: jax.Array,
    active: jax.Array,
) -> Line:
    """Try both ways at ever shorter sizes until one passes, and then go on while F falls."""
    origin, steepness = around.origin, abs(curvature)
    # No shorter step could gain more than the slope explains.
    shortest = jnp.where(flat, 0, around.slope / jnp.minimum(steepness, 1))
    max_trials = jnp.where(flat, _FLAT_TRIALS, _MAX_TRIALS)

    def attempt(old: Line) -> Line:
        trial = problem.attempt(origin, around.propose(vector.scale(old.size, direction)))
        found, trials = old.gain > 0, old.trials + 1
        needed = jnp.maximum(around.slope * shortest, _DECREASE * steepness * old.size**2 / 2)
        needed = jnp.where(
            flat, _FLAT_MARGIN * (around.slope * abs(old.size) + trial.resolution), needed
        )
        # The slopes may speak for a gain that F is too coarse to show, but not for more.
        gain = jnp.minimum(trial.decrease, origin.loss - trial.point.loss + trial.resolution)
        better = gain > jnp.where(found, old.gain, needed)
        size = jnp.where(better, _GROWTH, jnp.where(trials % 2 == 1, -1, -1 / _SHRINK)) * old.size
        growths = old.growths + better.astype(jnp.int32)
        shorter = ~found & (abs(size) > shortest) & (trials < max_trials)
        reached = trial.point, gain, gain / trial.length
        new = Line(
            *lanes.select(better, reached, old[:3]),
            size.astype(steepness.dtype),
            trials,
            growths,
            trial.point.finite,
            jnp.where(better, growths <= _MAX_GROWTHS, shorter),
        )
        return lanes.select(old.going, new, old)

    size = jnp.maximum(0.5 / vector.relative_size(direction, origin.x), _SHRINK * shortest)
    size = jnp.where(vector.dot(origin.slope, direction) > 0, -size, size)
    zero, none = jnp.zeros_like(steepness), jnp.int32(0)
    start = Line(origin, zero, zero, size, none, none, jnp.array(True), active)
    return lanes.loop(lambda line: line.going, attempt, start)
