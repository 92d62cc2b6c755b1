"""A search for a step that meets the weak Wolfe conditions, with the paper's step behind it."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from jaxspec._linalg import lanes
from jaxspec._step import damping as damping_rules
from jaxspec._step.problem import Point, Problem, Proposal, Trial

# (size, safeguarded, active) ↦ the step. A safeguarded step is the paper's, with damping α / size.
Path: TypeAlias = Callable[[jax.Array, jax.Array, jax.Array], Proposal]

_DECREASE = 1e-4
_CURVATURE = 0.9
_MAX_TRIALS = 20


class Search(NamedTuple):
    """The outcome. If it did not succeed, `point` is where it began."""

    point: Point
    size: jax.Array
    num_grads: jax.Array
    succeeded: jax.Array
    safeguarded: jax.Array
    met_non_finite: jax.Array


class _Bracket(NamedTuple):
    size: jax.Array  # the next to try
    low: jax.Array
    high: jax.Array
    trials: jax.Array
    going: jax.Array


def _wolfe(bracket: _Bracket, trial: Trial, expand: bool) -> tuple[jax.Array, _Bracket]:
    """Return whether the trial decreased F enough, and where to look next."""
    size, low, high, trials, _ = bracket
    before, after, finite = trial.slope_before, trial.slope_after, trial.point.finite
    lower = (before < 0) & (trial.decrease >= -_DECREASE * before)
    # A step that rounds away is too short, like one whose slope has hardly risen.
    short = (lower & (after < _CURVATURE * before)) | ((trial.length == 0) & (high == jnp.inf))
    short &= expand
    uphill = finite & (before >= 0)

    low, high = jnp.where(short, size, low), jnp.where(short, high, size)
    # The minimum of the parabola through the start's value and slope and the trial's value.
    share = before / (2 * (before + trial.decrease))
    back = jnp.where(share > 0.05, jnp.minimum(share, 0.5), 0.05)
    ahead = jnp.where(after > before, jnp.minimum(before / (before - after), 10), 10)
    size = jnp.where(
        low == 0, size * back, jnp.where(high == jnp.inf, size * ahead, (low + high) / 2)
    )
    return lower, _Bracket(
        size, low, high, trials, (short | ~(lower | uphill)) & (trials < _MAX_TRIALS)
    )


def search(
    problem: Problem,
    origin: Point,
    path: Path,
    damping: jax.Array,
    active: jax.Array,
    wander: jax.Array,
) -> Search:
    """Search along the path from size 1. If no size decreases F, take the safeguarded step.

    Both searches share one loop, so the objective is compiled once. With a prox the path may end
    on a constraint, so there the size never grows. With `wander`, any step will do that leaves F
    the same to within rounding.
    """
    one, no = jnp.ones_like(origin.loss), jnp.array(False)
    fresh = _Bracket(one, 0 * one, jnp.inf * one, jnp.int32(0), jnp.array(True))

    def attempt(carry: tuple[Search, _Bracket]) -> tuple[Search, _Bracket]:
        found, bracket = carry
        size, going, safeguarded = bracket.size, bracket.going, found.safeguarded
        trial = problem.attempt(origin, path(size, safeguarded, going))
        bracket = bracket._replace(trials=bracket.trials + 1)

        passed = damping_rules.made_progress(trial, damping / size)
        accepted, again, growth = damping_rules.judge(origin, trial, passed, bracket.trials)
        accepted, bracket = lanes.select(
            safeguarded,
            (accepted, bracket._replace(size=size / growth, going=again)),
            _wolfe(bracket, trial, expand=problem.term is None),
        )
        level = jnp.abs(trial.point.loss - origin.loss) <= problem.resolution(trial.point)
        drift = wander & level & (trial.length > 0)
        accepted, again = lanes.once(going & (accepted | drift), going & bracket.going & ~drift)
        succeeded = found.succeeded | accepted
        give_up = going & ~(again | succeeded | safeguarded)
        return Search(
            lanes.select(accepted, trial.point, found.point),
            jnp.where(accepted, size, found.size),
            found.num_grads + going.astype(jnp.int32),
            succeeded,
            safeguarded | give_up,
            found.met_non_finite | (going & ~trial.point.finite),
        ), lanes.select(give_up, fresh, bracket._replace(going=again))

    start = Search(origin, one, jnp.int32(0), no, no, no), fresh._replace(going=active)
    return lanes.loop(lambda carry: carry[1].going, attempt, start)[0]
