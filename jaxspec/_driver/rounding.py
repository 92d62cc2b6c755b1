"""The rounding error of an objective and of its gradient at a point, as measured there."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._driver.result import Answer
from jaxspec._linalg import block, vector
from jaxspec._linalg.block import Block
from jaxspec._linalg.scaled import Scaled
from jaxspec._linalg.vector import Vector
from jaxspec._step.problem import Problem

SAMPLES = 4  # enough for a mean size, which is used with a wide margin
# They are taken this many roundings from x. With 16 bits that would be far, so there it is one
# rounding and this share.
_JITTER, _COARSE_JITTER = 4.0, 1e-5
# A small x may be added to larger numbers inside f, and has to move far enough to change those. So
# it moves as if it were up to this many times as large.
_MAX_ENLARGEMENT = 64


class Rounding(NamedTuple):
    """The gradient at x, and what rounding does to it and to the value."""

    gradient: Vector
    errors: Block  # samples of its error
    terms: Vector  # W |H| |x|: the size of what cancels in each entry, in the entry's own unit
    error: Vector  # the samples' mean size, likewise
    value_error: jax.Array  # the mean size of the error in f


def measure(problem: Problem, answer: Answer, hessian: Scaled) -> Rounding:
    """Evaluate at pairs of points a few roundings from x, and take off what the Hessian explains.

    The two of a pair lie on opposite sides, so that the third derivative does not pass for noise.
    """
    objective, x, scales = problem.objective, answer.x, hessian.scales
    space, eps = objective.space, objective.eps
    share = min(_JITTER * eps, eps + _COARSE_JITTER)
    # In scaled variables the curvature is 1, so a move of √|f| changes f by its own size.
    root = abs(answer.loss) ** 0.5
    sizes = jax.tree.map(
        lambda x, w: abs(x) + jnp.minimum(w * root, _MAX_ENLARGEMENT * abs(x)), x, scales
    )
    shifts = vector.multiply(vector.scale(share, sizes), block.probes(x, SAMPLES, 1))
    shifts = block.concatenate(shifts, vector.scale(-1, shifts))
    points = jax.vmap(lambda shift: space.round(problem.project(vector.add(x, shift))))(shifts)
    points = block.concatenate(points, block.of_one(x))
    values, gradients = jax.lax.map(objective.value_and_grad, points)
    gradient = block.take(gradients, -1)
    shifts, changes, rises = jax.tree.map(
        lambda rows: rows[:SAMPLES] - rows[SAMPLES:-1], (points, gradients, values)
    )
    predicted = hessian.product(shifts)
    terms = vector.scale(0.5 / share, vector.multiply(scales, block.mean_size(predicted)))
    terms = jax.tree.map(jnp.maximum, terms, vector.absolute(vector.divide(x, scales)))

    def without_jumps(error: jax.Array, scale: jax.Array, terms: jax.Array) -> jax.Array:
        # The jump at a kink is far larger than any rounding error, and must not pass for one.
        limit = eps**0.5 * (terms + root)
        return jnp.where(scale * abs(error) <= limit, error, 0)

    errors = jax.tree.map(without_jumps, vector.sub(changes, predicted), scales, terms)
    misses = abs(rises - block.dot(shifts, gradient))
    value_error = jnp.mean(jnp.where(jnp.isfinite(misses), misses, 0))
    error = vector.multiply(scales, block.mean_size(errors))
    return Rounding(gradient, errors, terms, error, value_error)
