"""The line search, for the weak Wolfe conditions. It is where a step evaluates the objective."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import lanes
from jaxspec._linalg.vector import Vector
from jaxspec._problem.problem import NOISE_MARGIN, Point, Problem, Proposal

# The constants c₁ and c₂ of the Wolfe conditions, at their usual values for quasi-Newton methods.
_DECREASE, _CURVATURE = 1e-4, 0.9
# One trial changes the size by a factor within these, so that a poor interpolation does little
# harm. The first is for a function that has levelled off, where a step may be decades too long.
_SHARPEST, _MIN_SHRINK, _MAX_SHRINK, _MAX_GROWTH = 1e-3, 0.05, 0.5, 10
MAX_TRIALS = 30
SHORT = 0.01  # a step is short if it moves the entries by under this share of themselves
_TOO_GOOD = 8  # times the gain that the first slope foresees


class Search(NamedTuple):
    """A search, after its latest trial."""

    point: Point  # of that trial
    size: jax.Array
    passed: jax.Array  # whether it decreased F enough
    before: jax.Array  # the slopes of F along it, at its two ends
    after: jax.Array
    predicted: jax.Array  # the decrease that the model predicts for the size 1
    shares: jax.Array  # Σ (s_i / x_i)² of that step
    mismatch: jax.Array  # the most by which a trial's value has exceeded what its slopes allow
    met_non_finite: jax.Array
    trials: jax.Array

    def is_within(self, share: float) -> jax.Array:
        """Return whether the model's step moves no entry by more than this share of itself."""
        return self.shares <= share**2


class _Bracket(NamedTuple):
    size: jax.Array  # the next to try
    low: jax.Array
    high: jax.Array
    ceiling: jax.Array  # F at the low end, plus its rounding error
    going: jax.Array


def run(
    problem: Problem,
    origin: Point,
    propose: Callable[[jax.Array, jax.Array], Proposal],
    size: jax.Array,
    scales: Vector,
    *,
    active: jax.Array,
    once: jax.Array,
    sideways: Any,
    longest: Callable[[jax.Array], jax.Array],
) -> Search:
    """Search along `propose(size, active)` from this size. With `once`, make a single trial.

    The size grows no further than `longest(predicted)`. With `sideways`, any step will do that
    leaves F the same to within rounding.
    """
    per_size = 1 / size

    def attempt(carry: tuple[Search, _Bracket]) -> tuple[Search, _Bracket]:
        old, bracket = carry
        size, known = bracket.size, origin._replace(noise=old.point.noise)
        trial = problem.attempt(known, propose(size, bracket.going), scales=scales)
        point, before, after = trial.point, trial.slope_before, trial.slope_after
        drop, finite, resolution = origin.loss - point.loss, point.finite, trial.resolution
        smooth = problem.is_smooth_at(point)

        passed = (before < 0) & (trial.decrease >= -_DECREASE * before)
        # A longer step may have jumped the minimum, or landed where the value is mostly error. A
        # true cliff looks like that too, but shorter steps still find it.
        passed &= point.loss <= bracket.ceiling
        passed &= (drop <= resolution - _TOO_GOOD * before) | ~(smooth & (trial.shares > SHORT**2))
        passed |= sideways & (before != 0) & (abs(drop) <= resolution)
        if problem.needs_dual:  # A step that stays may still bring a truer subgradient.
            passed |= (trial.length == 0) & (point.grad_norm < origin.grad_norm)

        first = old.trials == 0
        new = Search(
            point=point,
            size=size,
            passed=passed & finite,
            before=before,
            after=after,
            predicted=jnp.where(first, abs(before) * (per_size / 2), old.predicted),
            shares=jnp.where(first, trial.shares * per_size**2, old.shares),
            mismatch=jnp.maximum(
                old.mismatch, jnp.where(trial.excess > resolution, trial.excess, 0)
            ),
            met_non_finite=old.met_non_finite | ~finite,
            trials=old.trials + 1,
        )
        # On a path that a prox bends, a step that sets out uphill says nothing of shorter ones.
        hopeless = once | (finite & (before > 0) & (problem.term is None)) | jnp.isnan(size)
        # By the noise known before, which spares the compiler a copy of all the above.
        decrease = jnp.where(abs(drop) <= problem.resolution(origin), -(before + after) / 2, drop)
        decrease = jnp.where(finite, decrease, -jnp.inf)
        limit = jnp.where(smooth, longest(new.predicted), 0)
        bracket = _narrow(bracket, new, decrease, point.loss + resolution, limit)
        return new, bracket._replace(going=bracket.going & ~hopeless)

    zero, no = jnp.zeros_like(size), jnp.array(False)
    found = Search(origin.faded(), size, no, zero, zero, zero, zero, zero, no, jnp.int32(0))
    start = found, _Bracket(size, zero, zero + jnp.inf, zero + jnp.inf, active)
    return lanes.repeat(lambda carry: carry[1].going, attempt, start)[0]


def _narrow(
    old: _Bracket, trial: Search, decrease: jax.Array, ceiling: jax.Array, longest: jax.Array
) -> _Bracket:
    """Return where to look after a trial."""
    size, before, after = old.size, trial.before, trial.after
    # A step that rounds away is too short, like one whose slope has hardly risen.
    lost = before == 0
    short = (trial.passed & (after < _CURVATURE * before)) | (lost & (old.high == jnp.inf))
    short &= (size < longest) & (size != old.low)
    low, high = jnp.where(short, size, old.low), jnp.where(short, old.high, size)

    # The minimum of the parabola through the start's value and slope and the trial's value.
    parabola = before / (2 * (before + decrease))
    shrink = jnp.where(parabola > _MIN_SHRINK, jnp.minimum(parabola, _MAX_SHRINK), _MIN_SHRINK)
    # Where f levels off into a straight line, that hardly moves. The two tangents meet far nearer.
    tangents = (decrease + after) / (after - before)
    shrink = jnp.where((after > 0) & (tangents > 0), jnp.clip(tangents, _SHARPEST, shrink), shrink)
    # Where the slope, rising as it has, would reach zero.
    growth = jnp.minimum(jnp.where(after > before, before / (before - after), jnp.inf), _MAX_GROWTH)
    size = jnp.where(
        low == 0,
        size * shrink,
        jnp.where(high == jnp.inf, jnp.minimum(size * growth, longest), (low + high) / 2),
    )
    # Only the latest trial is kept, so the last one returns to the best. That is at once if a
    # steep slope has led to no lower value, since halving would find no better.
    futile = ~trial.passed & trial.point.finite & (after < _CURVATURE * before)
    size = jnp.where((futile | (trial.trials == MAX_TRIALS - 1)) & (low > 0), low, size)
    going = (short | ~(trial.passed | lost | (old.size == old.low))) & (trial.trials < MAX_TRIALS)
    return _Bracket(size, low, high, jnp.where(short & ~lost, ceiling, old.ceiling), going)


def with_noise(found: Search, flag: jax.Array) -> Search:
    """Return a search with its mismatch counted as noise if the flag is set.

    `Problem.attempt` counts only very short steps. An inner solver's error shows over longer ones.
    """
    # A trial far out may have met more of it than there is here.
    seen = NOISE_MARGIN * jnp.minimum(found.mismatch, NOISE_MARGIN * found.predicted)
    noise = jnp.maximum(found.point.noise, jnp.where(flag, seen, 0))
    return found._replace(point=found.point._replace(noise=noise))
