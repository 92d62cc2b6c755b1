"""The default target for the gradient norm, and the signs of an unbounded objective."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxspec._driver.result import Answer
from jaxspec._linalg import lanes, symmetric, vector
from jaxspec._linalg.vector import Vector
from jaxspec._step.problem import Point, Problem

# The target, as a share of the first gradient: near √eps in float64, where F is then right to about
# its rounding. Float32 is asked for more than that, since its gradient can still give it.
_RATIO_FLOAT64, _RATIO_OTHERWISE = 1e-8, 1e-5
# A value that crawls towards zero has arrived below this share of the run's gain. Where Newton
# steps are cheap it is followed further.
_VANISHED_DENSE, _VANISHED_ITERATIVE = 1e-14, 1e-11
_CANCELLATION = 64  # roundings of F: a long sum has fewer
_FALL = 10  # an unbounded objective's value passes this many times its first size, below zero


def _ratio(dtype: Any) -> float:
    return _RATIO_FLOAT64 if dtype == jnp.float64 else _RATIO_OTHERWISE


def target(first: Point) -> jax.Array:
    """Return the tolerance to aim for. A far start has a huge gradient, which must not relax it."""
    return _ratio(first.loss.dtype) * jnp.minimum(1, first.grad_norm)


def vanishing_level(first: Point, point: Point) -> jax.Array:
    """Return the value below which F counts as zero. A far start must not raise it."""
    rough = max(_VANISHED_ITERATIVE, float(jnp.finfo(point.loss.dtype).eps))
    share = _VANISHED_DENSE if symmetric.forms_matrix(point.x) else rough
    return share * jnp.minimum(1, abs(first.loss - point.loss))


def has_vanished(first: Point, point: Point) -> jax.Array:
    """Return whether F counts as zero."""
    return abs(point.loss) < vanishing_level(first, point)


def terms_cancel(problem: Problem, first: Point, point: Point) -> jax.Array:
    """Return whether a point's noise is far more than the size of F explains."""
    size = abs(point.loss) + abs(first.loss)
    return point.noise > _CANCELLATION * problem.objective.loss_eps * size


def has_run_away(first: Point, x: Vector, loss: jax.Array) -> jax.Array:
    """Return whether x has grown, and the value has fallen, out of all proportion to the start.

    Neither is enough: x may be in large units, and the start may be on a flat tail.
    """
    far = vector.norm(x) > vector.extent(first.x) / jnp.finfo(loss.dtype).eps ** 0.5
    return far & (loss < -_FALL * jnp.abs(first.loss))


def is_unbounded(first: Point, x: Vector, loss: jax.Array) -> jax.Array:
    """Return whether the value has fallen as only that of an unbounded objective does."""
    scale = jnp.abs(first.loss) + first.grad_norm * vector.extent(first.x)
    # `scale` is what the first slope could gain. No choice of units explains eps⁻³ times that.
    deep = loss < -scale / jnp.finfo(loss.dtype).eps ** 3
    # This runs at every step, so the pass over x waits until it matters.
    return lanes.branch(deep, lambda: deep & has_run_away(first, x, loss), lambda: deep)


def ended_unbounded(problem: Problem, first: Point, end: Answer) -> jax.Array:
    """Return whether a failed run ended as if the objective were unbounded."""
    share = max(_ratio(first.loss.dtype), 8 * problem.objective.space.eps)
    steep = has_run_away(first, end.x, end.loss) & (end.grad_norm > share * first.grad_norm)
    return steep | is_unbounded(first, end.x, end.loss)
