"""Whether a sum of squares only seems to be at a minimum, because some rows of J dwarf the others.

Take a·exp(b x) with a tiny a. The last point fixes a·exp(b x) there, and the others could still be
fitted along that valley, but their share of J is below its rounding. So J is singular as a whole,
while those rows, each beside its own size, are not flat at all. A redundant parameter is flat in
every row.
"""

from typing import Any

import jax
import jax.numpy as jnp

from jaxspec._linalg import block, cholesky, vector
from jaxspec._linalg.vector import Vector
from jaxspec._methods.gauss_newton.formed import Formed
from jaxspec._methods.gauss_newton.model import residuals_of
from jaxspec._methods.gauss_newton.search import SLIGHT_GAIN
from jaxspec._methods.gauss_newton.step import GaussNewtonState
from jaxspec._problem.problem import Problem
from jaxspec._problem.terms.separable import Box

_FELT = 1e-3  # a row feels a direction that changes it by this share of what any other could
_ONE_SIDED = 0.5  # the share of their slopes that those rows leave uncancelled


def is_possible(problem: Problem, state: GaussNewtonState) -> Any:
    """Return whether J is so nearly singular that the state may be on such a plateau."""
    if not isinstance(curvature := state.curvature, Formed):
        return False
    if problem.term is not None and not isinstance(problem.separable, Box):
        return False  # A penalty has its own say along the valley.
    pivots, norms = abs(block.diagonal(curvature.factor)), block.coordinates(curvature.norms)
    return jnp.any(pivots < problem.objective.eps**0.25 * norms)


def hides_slope(problem: Problem, x: Vector, floor: jax.Array) -> jax.Array:
    """Return whether x is on one. A value below the floor counts as zero."""
    (residuals, columns), flat = residuals_of(problem, x).jacobian(x), problem.objective.eps**0.5
    terms = block.matmul(abs(block.coordinates(x)), abs(columns))
    counts = abs(residuals) > problem.accuracy * terms
    counts &= residuals**2 / 2 > floor + SLIGHT_GAIN * vector.dot(residuals, residuals)

    if problem.separable is not None:
        columns = jnp.where(problem.free_coordinates(x)[:, None], columns, 0)
    norms = block.norms(columns)
    columns = columns / jnp.where(norms > 0, norms, 1)[:, None]
    directions, values, _ = jnp.linalg.svd(jnp.nan_to_num(cholesky.by_reflections(columns)))
    changes = block.matmul(directions.T, columns)
    felt = (values < flat)[:, None] & (abs(changes) > _FELT * jnp.max(abs(columns), axis=0))
    slopes = jnp.where(felt & counts, changes * residuals, 0)
    return jnp.any(abs(jnp.sum(slopes, axis=1)) > _ONE_SIDED * jnp.sum(abs(slopes), axis=1))
