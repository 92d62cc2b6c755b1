"""The default target for the gradient norm, and the signs of an unbounded objective."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxspec._linalg import vector
from jaxspec._linalg.vector import Vector
from jaxspec._step.problem import Point, Problem


def _ratio(dtype: Any) -> float:
    return 1e-8 if dtype == jnp.float64 else 1e-5


def target(first: Point) -> jax.Array:
    """Return the tolerance to aim for. A far start has a huge gradient, which must not relax it."""
    return _ratio(first.loss.dtype) * jnp.minimum(1, first.grad_norm)


def is_far(first: Point, x: Vector) -> jax.Array:
    """Return whether x has grown out of all proportion to the start."""
    return vector.norm(x) > (1 + vector.norm(first.x)) / jnp.finfo(first.loss.dtype).eps ** 0.5


def is_unbounded(first: Point, x: Vector, loss: jax.Array) -> jax.Array:
    """Return whether the value has fallen as only that of an unbounded objective does.

    A start on a flat tail makes any value look that low, so x must have run far too.
    """
    scale = jnp.abs(first.loss) + first.grad_norm * (1 + vector.norm(first.x))
    return (loss < -scale / jnp.finfo(first.loss.dtype).eps ** 3) & is_far(first, x)


def ran_off(problem: Problem, first: Point, x: Vector, grad_norm: jax.Array) -> jax.Array:
    """Return whether x has run far while its gradient has not shrunk."""
    share = max(_ratio(first.loss.dtype), 8 * problem.objective.space.eps)
    return is_far(first, x) & (grad_norm > share * first.grad_norm)
