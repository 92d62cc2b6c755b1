"""The default target for the gradient norm, and the signs of an unbounded objective."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxspec._linalg import symmetric, vector
from jaxspec._step.problem import Answer, Point, Problem

# The target, as a share of the first gradient: near √eps in float64, where F is then right to about
# its rounding. Float32 is asked for more than that, since its gradient can still give it.
_RATIO_FLOAT64, _RATIO_OTHERWISE = 1e-8, 1e-5
# A value that crawls towards zero has arrived below this share of the run's gain. Where Newton
# steps are cheap it is followed further.
_VANISHED_DENSE, _VANISHED_ITERATIVE = 1e-14, 1e-11
_FLATTENED = 0.01  # a run that has run away must have lost all but this share of its first slope
_FALL = 10  # an unbounded objective's value passes this many times its first size, below zero


def _ratio(dtype: Any) -> float:
    return _RATIO_FLOAT64 if dtype == jnp.float64 else _RATIO_OTHERWISE


def target(first: Answer) -> jax.Array:
    """Return the tolerance to aim for. A far start has a huge gradient, which must not relax it."""
    return _ratio(first.loss.dtype) * jnp.minimum(1, first.grad_norm)


def vanishing_level(first: Answer, point: Point) -> jax.Array:
    """Return the value below which F counts as zero. A far start must not raise it."""
    rough = max(_VANISHED_ITERATIVE, float(jnp.finfo(point.loss.dtype).eps))
    share = _VANISHED_DENSE if symmetric.forms_matrix(point.x) else rough
    return share * jnp.minimum(1, abs(first.loss - point.loss))


def has_vanished(first: Answer, point: Point) -> jax.Array:
    """Return whether F counts as zero."""
    return abs(point.loss) < vanishing_level(first, point)


def _has_run_away(first: Answer, end: Answer) -> jax.Array:
    """Return whether x has grown, and the value has fallen, out of all proportion to the start.

    Neither is enough: x may be in large units, and the start may be on a flat tail.
    """
    far = vector.max_norm(end.x) > _extent(first) / jnp.finfo(end.loss.dtype).eps ** 0.5
    return far & (end.loss < -_FALL * jnp.abs(first.loss))


def _extent(first: Answer) -> jax.Array:
    return 1 + vector.max_norm(first.x)


def is_unbounded(first: Answer, end: Answer) -> jax.Array:
    """Return whether the value has fallen as only that of an unbounded objective does."""
    scale = jnp.abs(first.loss) + first.grad_norm * _extent(first)
    # `scale` is what the first slope could gain. No choice of units explains eps⁻³ times that.
    return (end.loss < -scale / jnp.finfo(end.loss.dtype).eps ** 3) & _has_run_away(first, end)


def is_in_trough(first: Answer, end: Answer) -> jax.Array:
    """Return whether a run has gone so far down a slope that rounding would excuse anything."""
    return _has_run_away(first, end) & (end.grad_norm > _FLATTENED * first.grad_norm)


def ended_unbounded(problem: Problem, first: Answer, end: Answer) -> jax.Array:
    """Return whether a failed run ended as if the objective were unbounded."""
    share = max(_ratio(first.loss.dtype), 8 * problem.objective.space.eps)
    steep = _has_run_away(first, end) & (end.grad_norm > share * first.grad_norm)
    return steep | is_unbounded(first, end)
