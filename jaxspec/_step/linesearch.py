"""A search for a step size that meets the weak Wolfe conditions."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import lanes
from jaxspec._step.problem import Point, Problem, Proposal

_DECREASE = 1e-4
_CURVATURE = 0.9
_MAX_TRIALS = 20


class Search(NamedTuple):
    """The outcome. If it did not succeed, `point` is where it began."""

    point: Point
    size: jax.Array
    num_grads: jax.Array
    succeeded: jax.Array
    met_non_finite: jax.Array


class _Bracket(NamedTuple):
    size: jax.Array
    low: jax.Array
    high: jax.Array
    going: jax.Array


def search(
    problem: Problem,
    origin: Point,
    propose: Callable[[jax.Array, jax.Array], Proposal],
    active: jax.Array,
) -> Search:
    """Search along the path `propose(size, active)`, from size 1.

    With a prox the path may end on a constraint, so there the search only backtracks.
    """

    def attempt(carry: tuple[Search, _Bracket]) -> tuple[Search, _Bracket]:
        found, (size, low, high, going) = carry
        trial = problem.attempt(origin, propose(size, going))
        before, after, finite = trial.slope_before, trial.slope_after, trial.point.finite
        lower = going & (before < 0) & (trial.decrease >= -_DECREASE * before)
        # A step that rounds away is too short, like one whose slope has hardly risen.
        short = (lower & (after < _CURVATURE * before)) | ((trial.length == 0) & jnp.isinf(high))
        short &= problem.term is None
        hopeless = finite & (before >= 0) & ~short
        num_grads = found.num_grads + going.astype(jnp.int32)
        found = Search(
            lanes.select(lower, trial.point, found.point),
            jnp.where(lower, size, found.size),
            num_grads,
            found.succeeded | lower,
            found.met_non_finite | (going & ~finite),
        )

        low, high = jnp.where(short, size, low), jnp.where(short, high, size)
        # The minimum of the parabola through the start's value and slope and the trial's value.
        share = jnp.nan_to_num(before / (2 * (before + trial.decrease)))
        back = size * jnp.where(finite, jnp.clip(share, 0.02, 0.5), 0.05)
        ahead = size * jnp.clip(jnp.where(after > before, before / (before - after), 10), 2, 10)
        size = jnp.where(low == 0, back, jnp.where(jnp.isinf(high), ahead, (low + high) / 2))
        going &= (short | ~lower) & ~hopeless & (num_grads < _MAX_TRIALS)
        return found, _Bracket(size, low, high, going)

    one, no = jnp.ones_like(origin.loss), jnp.array(False)
    start = Search(origin, one, jnp.int32(0), no, no), _Bracket(one, 0 * one, jnp.inf * one, active)
    return jax.lax.while_loop(lambda carry: lanes.any_lane(carry[1].going), attempt, start)[0]
