"""Telling a saddle from a minimum, and the step that leaves it.

Near a minimum that has a symmetry, the gradient g that is left bends the flat directions, often
downwards. F falls along those by no more than a Newton step would gain. So a direction of curvature
−λ counts only if F falls along it by more than |g|² / λ. For a Hessian with Lipschitz constant L,
that is the usual condition λ > √(L |g|), with L read off F itself. After a direction that fails,
the search goes on below −2λ.

Where nothing curves down but something is flat, F may still fall at third order, as it does for a
deep network at zero. One random flat direction is then tried.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import lanes, scaling, vector
from jaxspec._linalg.vector import Vector
from jaxspec._methods.saddle import curvature
from jaxspec._methods.saddle.cone import Faces
from jaxspec._methods.saddle.curvature import Direction, Neighbourhood
from jaxspec._problem.problem import Point, Problem, Proposal

# A scaled curvature below this, or below so many times its rounding error, is taken for zero.
_FLAT, _FLAT_ROUNDINGS = 1e-6, 16
_DECREASE = 0.1  # the share of the predicted decrease that a step must make
# Both signs are tried at each size, so the trials span 30 decades.
_SHRINK, _MAX_TRIALS = 4.0, 100
# Doubling ends past the inflection of a quartic well, where the curvature is positive again.
_GROWTH, _MAX_GROWTHS = 2.0, 40
# Along a flat direction, most searches find nothing. They get few trials, and a gain must be this
# many times what the slope and rounding explain.
_FLAT_TRIALS, _FLAT_MARGIN = 12, 4


class Examined(NamedTuple):
    """What the curvature at a point shows."""

    is_saddle: jax.Array
    leaves: jax.Array  # whether `point` is a step away from it
    point: Point
    slope: jax.Array  # the mean slope of that step
    min_eigenvalue: jax.Array  # NaN if it leaves, or if the Hessian is not finite
    num_grads: jax.Array
    num_hvps: jax.Array


class _Round(NamedTuple):
    examined: Examined
    direction: Direction  # the last one found
    faces: Faces | None
    shift: jax.Array  # only a curvature below this counts, in the params' own units
    rounds: jax.Array
    going: jax.Array


def examine(problem: Problem, origin: Point, may_step: jax.Array, active: jax.Array) -> Examined:
    """Look for negative curvature at a point, and step along it if that is allowed."""
    around = curvature.measure(problem, origin, active)
    active &= around.finite
    no, zero, none = jnp.array(False), jnp.zeros_like(origin.loss), jnp.int32(0)
    blank = Examined(no, no, origin, zero, zero, none, around.num_products)
    faces = None if around.cone is None else around.cone.widest()
    start = _Round(blank, Direction(origin.x, origin.x, zero, zero), faces, zero, none, active)
    one_round = functools.partial(_one_round, problem, around, may_step)
    end = lanes.repeat(lambda carry: carry.going, one_round, start)

    found, stays = end.examined, active & ~end.examined.leaves
    least, count = curvature.least_eigenvalue(around, around.face(end.faces), end.direction, stays)
    point = found.point
    if problem.term is not None:
        # The step's own subgradient is huge if it ran into a bound.
        point = point._replace(subgradient=problem.term.subgradient(point.x))
        point = point._replace(grad_norm=vector.norm(point.slope))
    least = jnp.where(stays, least, jnp.nan)
    return found._replace(point=point, min_eigenvalue=least, num_hvps=found.num_hvps + count)


def _one_round(problem: Problem, around: Neighbourhood, may_step: jax.Array, old: _Round) -> _Round:
    """Find the direction that curves down most, and try to follow it."""
    found, negative, count = curvature.lowest(around, around.face(old.faces), old.shift, old.going)
    flat = old.going & ~negative & (found.curvature < max(_FLAT, _FLAT_ROUNDINGS * around.rounding))
    # A flat direction may have a part that the prox undoes, which would only loosen constraints.
    direction = lanes.select(flat, found.move, found.vector)
    line = _search(problem, around, direction, abs(found.curvature), flat, negative | flat)
    falls = line.gain > 0
    faces, failed, switched = old.faces, negative & ~falls, jnp.array(False)
    if around.cone is not None and faces is not None:
        # The search may have failed only because a constraint is in its way.
        narrower, blocked = around.cone.narrow(faces, found.vector, found.move, found.curvature)
        cleared, blocked = ~negative & ~falls & faces.has_other, failed & blocked
        faces = lanes.select(blocked, narrower, lanes.select(cleared, faces.next(), faces))
        failed, switched = failed & ~blocked, cleared | blocked

    # Below this no rounding of the Hessian, in any variables, can explain a curvature.
    plainly_negative = -(around.rounding**0.5) / scaling.least_positive(around.scales) ** 2
    # A slope of zero explains nothing, and nor does any slope explain a wall of NaN.
    stuck = failed & (found.value < plainly_negative) & (around.is_level | ~line.finite)
    examined = old.examined._replace(
        is_saddle=stuck | falls,
        leaves=may_step & falls,
        point=line.point,
        slope=line.slope,
        num_grads=old.examined.num_grads + line.trials,
        num_hvps=old.examined.num_hvps + count,
    )
    again = old.going & (switched | (failed & ~stuck))
    again &= (old.rounds + 1 < curvature.MAX_ROUNDS) & (examined.num_hvps < curvature.MAX_PRODUCTS)
    shift = jnp.where(failed, 2 * found.value, old.shift)
    return _Round(examined, found, faces, shift, old.rounds + 1, again)


class _Line(NamedTuple):
    """The best point so far, and what to try next."""

    point: Point
    gain: jax.Array  # zero until a trial passes
    slope: jax.Array
    size: jax.Array  # the next to try, with its sign
    trials: jax.Array
    growths: jax.Array
    finite: jax.Array  # whether the last trial was
    going: jax.Array


def _search(
    problem: Problem,
    around: Neighbourhood,
    direction: Vector,
    steepness: jax.Array,
    flat: jax.Array,
    active: jax.Array,
) -> _Line:
    """Try both ways at ever shorter sizes until one passes, and then go on while F falls.

    The solvers' searches cannot serve: they judge a step by its slope, and here there is none.
    """
    origin, cone = around.origin, around.cone
    # No shorter step could gain more than the slope explains.
    shortest = jnp.where(flat, 0, around.slope / jnp.minimum(steepness, 1))
    max_trials = jnp.where(flat, _FLAT_TRIALS, _MAX_TRIALS)

    def attempt(old: _Line) -> _Line:
        move = vector.scale(old.size, direction)
        proposal = Proposal(vector.add(origin.x, move)) if cone is None else cone.propose(move)
        trial, found, trials = problem.attempt(origin, proposal), old.gain > 0, old.trials + 1
        needed = jnp.where(
            flat,
            _FLAT_MARGIN * (around.slope * abs(old.size) + trial.resolution),
            jnp.maximum(around.slope * shortest, _DECREASE * steepness * old.size**2 / 2),
        )
        # The slopes may speak for a gain that F is too coarse to show, but not for more.
        gain = jnp.minimum(trial.decrease, origin.loss - trial.point.loss + trial.resolution)
        better = gain > jnp.where(found, old.gain, needed)
        factor = jnp.where(better, _GROWTH, jnp.where(trials % 2 == 1, -1, -1 / _SHRINK))
        size, growths = factor.astype(gain.dtype) * old.size, old.growths + better.astype(jnp.int32)
        shorter = ~found & (abs(size) > shortest) & (trials < max_trials)
        going = jnp.where(better, growths <= _MAX_GROWTHS, shorter)
        best = lanes.select(better, (trial.point, gain, gain / trial.length), old[:3])
        return _Line(*best, size, trials, growths, trial.point.finite, going)

    size = jnp.maximum(0.5 / vector.relative_size(direction, origin.x), _SHRINK * shortest)
    size = jnp.where(vector.dot(origin.slope, direction) > 0, -size, size)
    zero, none = jnp.zeros_like(steepness), jnp.int32(0)
    start = _Line(origin, zero, zero, size, none, none, jnp.array(True), active)
    return lanes.repeat(lambda line: line.going, attempt, start)
