"""What a run with the default tolerance aims for, and the signs of an unbounded objective."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxspec._linalg import symmetric, vector
from jaxspec._problem.problem import Answer, Point, Problem

# The target, as a share of the first gradient: near √eps in float64, where F is then right to about
# its rounding. Float32 is asked for more than that, since its gradient can still give it.
_RATIO_FLOAT64, _RATIO_OTHERWISE = 1e-8, 1e-5
_SETTLED = 1e-10  # a gain below this share of F's span is slight
# A value that crawls towards zero has arrived below this share of the run's gain. Where Newton
# steps are cheap it is followed further.
_VANISHED_DENSE, _VANISHED_ITERATIVE = 1e-14, 1e-11
_FALL = 10  # an unbounded objective's value passes this many times its first size, below zero
_FLATTENED = 0.01  # a run that has run away must have lost all but this share of its first slope


def _ratio(dtype: Any) -> float:
    return _RATIO_FLOAT64 if dtype == jnp.float64 else _RATIO_OTHERWISE


def target(first: Answer) -> jax.Array:
    """Return the tolerance to aim for. A far start has a huge gradient, which must not relax it."""
    return _ratio(first.loss.dtype) * jnp.minimum(1, first.grad_norm)


def span(first: Answer, point: Point) -> jax.Array:
    """Return the scale of F, in a way that neither a far start nor a constant inflates."""
    return jnp.minimum(abs(point.loss), abs(first.loss - point.loss))


def _vanishing_level(first: Answer, point: Point) -> jax.Array:
    rough = max(_VANISHED_ITERATIVE, float(jnp.finfo(point.loss.dtype).eps))
    share = _VANISHED_DENSE if symmetric.forms_matrix(point.x) else rough
    return share * jnp.minimum(1, abs(first.loss - point.loss))


def has_vanished(first: Answer, point: Point) -> jax.Array:
    """Return whether F counts as zero."""
    return abs(point.loss) < _vanishing_level(first, point)


def slight(first: Answer, point: Point) -> jax.Array:
    """Return the gain that no one would look for."""
    level = jnp.where(has_vanished(first, point), _vanishing_level(first, point), 0)
    return _SETTLED * span(first, point) + level


def distance(first: Answer, point: Point) -> jax.Array:
    """Return the longest move of a coordinate since the start, as a share of 1 + its size there."""
    return vector.relative_size(vector.sub(point.x, first.x), first.x)


def _has_run_away(first: Answer, loss: jax.Array, distance: jax.Array) -> jax.Array:
    """Return whether x has grown, and the value has fallen, out of all proportion to the start.

    Neither is enough: x may be in large units, and the start may be on a flat tail.
    """
    return (distance > jnp.finfo(loss.dtype).eps ** -0.5) & (loss < -_FALL * abs(first.loss))


def is_unbounded(first: Answer, end: Answer, distance: jax.Array) -> jax.Array:
    """Return whether the value has fallen as only that of an unbounded objective does."""
    # No choice of units explains eps⁻³ times what the first slope could gain.
    depth = (abs(first.loss) + first.grad_norm) * jnp.finfo(end.loss.dtype).eps ** -3
    return (end.loss < -depth) & _has_run_away(first, end.loss, distance)


def is_in_trough(first: Answer, end: Answer, distance: jax.Array) -> jax.Array:
    """Return whether a run has gone so far down a slope that rounding would excuse anything."""
    return _has_run_away(first, end.loss, distance) & (end.grad_norm > _FLATTENED * first.grad_norm)


def ended_unbounded(problem: Problem, first: Answer, end: Answer, distance: jax.Array) -> jax.Array:
    """Return whether a failed run ended as if the objective were unbounded."""
    share = max(_ratio(first.loss.dtype), 8 * problem.objective.space.eps)
    steep = _has_run_away(first, end.loss, distance) & (end.grad_norm > share * first.grad_norm)
    return steep | is_unbounded(first, end, distance)
