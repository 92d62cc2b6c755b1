"""A search along a path, and a measurement of the rounding error at the point where it ends.

That error is what F and its gradient change by between neighbouring floats. The trials and those
samples share one loop, so that the objective is compiled once.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import block, lanes, vector
from jaxspec._linalg.block import Block
from jaxspec._linalg.symmetric.system import NOISE_MARGIN
from jaxspec._linalg.vector import Vector
from jaxspec._step import linesearch
from jaxspec._step.linesearch import Bracket
from jaxspec._step.problem import Point, Problem, Proposal, Trial

SAMPLES = 4  # enough for a mean size, which is used with a wide margin
# They are taken this many roundings from x. With 16 bits that would be far, so there it is one
# rounding and this share.
_JITTER, _COARSE_JITTER = 2.0, 1e-5
# A small x may be added to larger numbers inside f, and has to move far enough to change those. So
# it may move as if it were this many times as large.
MAX_ENLARGEMENT = 64
_MAX_TRIALS = 100  # with no other step to follow, and up to a hundred decades to cross


class Route(NamedTuple):
    """Where to search."""

    path: Callable[[jax.Array], Proposal]
    size: jax.Array  # of the first trial, or zero to stay
    may_grow: Any
    ceiling: Any  # the first trial also passes if it leaves F at most this


class Survey(NamedTuple):
    """The outcome."""

    point: Point  # its `noise` is as measured
    errors: Block  # samples of the gradient's error there
    size: jax.Array  # of the step taken, or zero
    slope_left: jax.Array  # at its end, as a share of that at its start
    mismatch: jax.Array  # the most by which a trial's value contradicted its slopes
    met_non_finite: jax.Array
    num_grads: jax.Array


def run(problem: Problem, origin: Point, route: Route, units: Vector, active: jax.Array) -> Survey:
    """Search, and take the samples. Over `units`, each entry changes F by about its own size."""
    eps = problem.objective.eps
    share = min(_JITTER * eps, eps + _COARSE_JITTER)

    def neighbour(point: Point, index: jax.Array) -> Proposal:
        def shifted(x: jax.Array, unit: jax.Array, probe: jax.Array) -> jax.Array:
            return x + share * probe * (abs(x) + jnp.minimum(unit, MAX_ENLARGEMENT * abs(x)))

        x = jax.tree.map(shifted, point.x, units, block.probe(point.x, index))
        return Proposal(problem.project(x), point.subgradient)

    def evaluate(carry: tuple[Survey, Bracket, jax.Array]) -> tuple[Survey, Bracket, jax.Array]:
        old, bracket, taken = carry
        searching, sampling = bracket.going, ~bracket.going & (taken < SAMPLES)
        proposal = lanes.select(searching, route.path(bracket.size), neighbour(old.point, taken))
        trial = problem.attempt(origin, proposal)
        new, bracket = _after_trial(old, bracket, trial, origin, route)
        new = _after_sample(new, trial.point, taken, sampling)
        count = old.num_grads + (searching | sampling).astype(jnp.int32)
        return new._replace(num_grads=count), bracket, taken + sampling.astype(jnp.int32)

    zero, no = jnp.zeros_like(origin.loss), jnp.array(False)
    blank = block.zeros(origin.x, SAMPLES)
    first = Survey(origin._replace(noise=zero), blank, zero, zero, zero, no, jnp.int32(0))
    bracket = linesearch.fresh_bracket(zero)._replace(
        size=route.size, going=active & (route.size > 0)
    )
    start = first, bracket, jnp.where(active, jnp.int32(0), SAMPLES)
    return lanes.loop(lambda carry: carry[2] < SAMPLES, evaluate, start)[0]


def _mismatch(drop: jax.Array, before: jax.Array, after: jax.Array) -> jax.Array:
    """Return by how much a step's drop contradicts the slopes at its ends, or else a number ≤ 0.

    While the slope only rises or only falls, the change in F lies between what its two ends give.
    """
    return abs(drop + (before + after) / 2) - abs(after - before) / 2


def _after_trial(
    old: Survey, bracket: Bracket, trial: Trial, origin: Point, route: Route
) -> tuple[Survey, Bracket]:
    searching, moved, first = bracket.going, trial.length > 0, bracket.trials == 0
    counted = bracket._replace(trials=bracket.trials + 1)
    lower, new = linesearch.wolfe(counted, trial, route.may_grow, max_trials=_MAX_TRIALS)
    level = first & moved & (trial.point.loss <= route.ceiling)
    # Beyond a flat stretch the step can be far too long, and then no nearer trial is uphill.
    overshot = ~lower & (new.low == 0) & (new.trials < _MAX_TRIALS)
    going = searching & moved & (new.going | overshot) & (lower | ~level)
    accepted, going = lanes.once(searching & (lower | level), going)

    before, after = trial.slope_before, trial.slope_after
    missed = _mismatch(origin.loss - trial.point.loss, before, after) - trial.resolution
    return old._replace(
        point=lanes.select(accepted, trial.point._replace(noise=old.point.noise), old.point),
        size=jnp.where(accepted, bracket.size, old.size),
        slope_left=jnp.where(accepted, after / before, old.slope_left),
        mismatch=jnp.where(searching & (missed > old.mismatch), missed, old.mismatch),
        met_non_finite=old.met_non_finite | (searching & ~trial.point.finite),
    ), new._replace(going=going)


def _after_sample(old: Survey, near: Point, index: jax.Array, sampling: jax.Array) -> Survey:
    point, counts = old.point, sampling & near.finite
    change = vector.sub(near.gradient, point.gradient)

    def write(rows: jax.Array, row: jax.Array) -> jax.Array:
        places = jax.lax.broadcasted_iota(jnp.int32, (SAMPLES,) + (1,) * row.ndim, 0)
        return jnp.where(counts & (places == index), row[None], rows)

    noise = jnp.where(counts, NOISE_MARGIN * abs(near.loss - point.loss), 0) / SAMPLES
    return old._replace(
        point=point._replace(noise=point.noise + noise),
        errors=jax.tree.map(write, old.errors, change),
    )
