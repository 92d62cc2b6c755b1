"""A search for a step that meets the weak Wolfe conditions, with the paper's step behind it."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from jaxspec._linalg import lanes
from jaxspec._step import backtracking
from jaxspec._step import damping as damping_rules
from jaxspec._step.problem import Point, Problem, Proposal, Trial, no_prox_acted

# (size, safeguarded, active) ↦ the step. A safeguarded step is the paper's, with damping α / size.
Path: TypeAlias = Callable[[jax.Array, jax.Array, jax.Array], Proposal]

# The constants c₁ and c₂ of the Wolfe conditions, at their usual values for quasi-Newton methods.
_DECREASE, _CURVATURE = 1e-4, 0.9
# One trial changes the size by a factor within these, so that a poor interpolation does little
# harm.
_MIN_SHRINK, _MAX_SHRINK, _MAX_GROWTH = 0.05, 0.5, 10
_SHARPEST = 1e-3  # the least factor where f has levelled off, and the step may be decades too long
_MAX_TRIALS = 20  # as in other L-BFGS codes; the paper's step follows
# Where f is all but linear, a first trial is kept to this many times 1 + |x|, or else the search
# would run out of trials on its way back.
LONGEST = 1e10


class Search(NamedTuple):
    """The outcome. If it did not succeed, `point` is where it began."""

    point: Point
    size: jax.Array  # of the step taken
    slope: jax.Array  # of F along it, at its start
    num_grads: jax.Array
    succeeded: jax.Array
    safeguarded: jax.Array  # whether the path failed, and the paper's step was tried
    met_non_finite: jax.Array


class Bracket(NamedTuple):
    """The sizes between which a search is looking."""

    size: jax.Array  # the next to try
    low: jax.Array
    high: jax.Array
    trials: jax.Array
    going: jax.Array
    ceiling: jax.Array  # F at the low end, plus its rounding error


def wolfe(
    bracket: Bracket,
    trial: Trial,
    expand: Any = True,
    bends: bool = False,
    max_trials: int = _MAX_TRIALS,
) -> tuple[jax.Array, Bracket]:
    """Return whether the trial decreased F enough, and where to look next.

    On a path that `bends`, a step that sets out uphill says nothing of shorter ones.
    """
    size, low, high, trials, _, ceiling = bracket
    before, after, finite = trial.slope_before, trial.slope_after, trial.point.finite
    lower = (before < 0) & (trial.decrease >= -_DECREASE * before)
    # A longer step may have jumped the minimum, and landed on a plateau behind it.
    lower &= trial.point.loss <= ceiling
    # A step that rounds away is too short, like one whose slope has hardly risen.
    short = (lower & (after < _CURVATURE * before)) | ((trial.length == 0) & (high == jnp.inf))
    short &= expand
    uphill = finite & (trial.length == 0 if bends else before >= 0)

    low, high = jnp.where(short, size, low), jnp.where(short, high, size)
    # The minimum of the parabola through the start's value and slope and the trial's value.
    parabola = before / (2 * (before + trial.decrease))
    shrink = jnp.where(parabola > _MIN_SHRINK, jnp.minimum(parabola, _MAX_SHRINK), _MIN_SHRINK)
    # Where f levels off into a straight line, that hardly moves. The two tangents meet far nearer.
    tangents = (trial.decrease + after) / (after - before)
    shrink = jnp.where((after > 0) & (tangents > 0), jnp.clip(tangents, _SHARPEST, shrink), shrink)
    # Where the slope, rising as it has, would reach zero.
    growth = jnp.where(
        after > before, jnp.minimum(before / (before - after), _MAX_GROWTH), _MAX_GROWTH
    )
    size = jnp.where(
        low == 0, size * shrink, jnp.where(high == jnp.inf, size * growth, (low + high) / 2)
    )
    return lower, Bracket(
        size,
        low,
        high,
        trials,
        (short | ~(lower | uphill)) & (trials < max_trials),
        jnp.where(short, trial.point.loss + trial.resolution, ceiling),
    )


def fresh_bracket(like: jax.Array) -> Bracket:
    """Return the bracket before the first trial."""
    one = jnp.ones_like(like)
    return Bracket(one, 0 * one, jnp.inf * one, jnp.int32(0), jnp.array(True), jnp.inf * one)


def search(
    problem: Problem,
    origin: Point,
    path: Path,
    damping: jax.Array,
    active: jax.Array,
    accept_equal_value: jax.Array,
) -> Search:
    """Search along the path from size 1. If no size decreases F, take the safeguarded step.

    Both searches share one loop, so the objective is compiled once. A step through the dual may
    have ended on a constraint, so where its prox acts the size never grows. With
    `accept_equal_value`, any step will do that leaves F the same to within rounding: the gradient
    may be smaller there.
    """
    no, fresh = jnp.array(False), fresh_bracket(origin.loss)

    def attempt(carry: tuple[Search, Bracket]) -> tuple[Search, Bracket]:
        found, bracket = carry
        size, going, safeguarded = bracket.size, bracket.going, found.safeguarded
        trial = problem.attempt(origin, path(size, safeguarded, going))
        expand = no_prox_acted(trial.point) if problem.needs_dual else True
        bracket = bracket._replace(trials=bracket.trials + 1)

        # Along the path the Wolfe conditions decide, and after it the paper's progress lemma.
        passed = damping_rules.made_progress(trial, damping / size)
        accepted, again, growth = backtracking.judge(origin, trial, passed, bracket.trials)
        accepted, bracket = lanes.select(
            safeguarded,
            (accepted, bracket._replace(size=size / growth, going=again)),
            wolfe(bracket, trial, expand, bends=problem.separable is not None),
        )
        level = jnp.abs(trial.point.loss - origin.loss) <= trial.resolution
        equal = accept_equal_value & level & (trial.length > 0)
        accepted, again = lanes.once(going & (accepted | equal), going & bracket.going & ~equal)
        succeeded = found.succeeded | accepted
        give_up = going & ~(again | succeeded | safeguarded)
        return Search(
            lanes.select(accepted, trial.point, found.point),
            jnp.where(accepted, size, found.size),
            jnp.where(accepted, trial.slope_before, found.slope),
            found.num_grads + going.astype(jnp.int32),
            succeeded,
            safeguarded | give_up,
            found.met_non_finite | (going & ~trial.point.finite),
        ), lanes.select(give_up, fresh, bracket._replace(going=again))

    start = (
        Search(origin, fresh.size, 0 * fresh.size, jnp.int32(0), no, no, no),
        fresh._replace(going=active),
    )
    return lanes.loop(lambda carry: carry[1].going, attempt, start)[0]
