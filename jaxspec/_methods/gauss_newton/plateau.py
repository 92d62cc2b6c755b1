"""Whether a sum of squares only seems to be at a minimum, because some rows of J dwarf the others.

Take a·exp(b x) with a tiny a. The last point fixes a·exp(b x) there, and the others could still be
fitted along that valley, but their share of J is below its rounding. So J is singular as a whole,
while those rows, each beside its own size, are not flat at all. A redundant parameter is flat in
every row.
"""

import jax
import jax.numpy as jnp

from jaxspec._linalg import block, cholesky, lanes, vector
from jaxspec._linalg.vector import Vector
from jaxspec._methods.gauss_newton.formed import Formed
from jaxspec._methods.gauss_newton.model import residuals_of
from jaxspec._methods.gauss_newton.step import GaussNewtonState
from jaxspec._problem.problem import Problem
from jaxspec._problem.terms.separable import Box

_FELT = 1e-3  # a row feels a direction that changes it by this share of what any other could
_ONE_SIDED = 0.5  # the share of their slopes that those rows leave uncancelled
_SLIGHT = 1e-10  # a share of F that no one would look for


def is_on_one(problem: Problem, state: GaussNewtonState, x: Vector, active: jax.Array) -> jax.Array:
    """Return whether x is on such a plateau, given a state from near it."""
    no, flat, curvature = jnp.array(False), problem.objective.eps**0.5, state.curvature
    if not isinstance(curvature, Formed):
        return no
    if problem.term is not None and not isinstance(problem.separable, Box):
        return no  # A penalty has its own say along the valley.
    pivots, norms = abs(block.diagonal(curvature.factor)), block.coordinates(curvature.norms)
    singular = active & jnp.any(pivots < flat**0.5 * norms)
    return lanes.when(singular, lambda _: _hides_slope(problem, x, flat, state.course.floor), no)


def _hides_slope(problem: Problem, x: Vector, flat: float, floor: jax.Array) -> jax.Array:
    residuals, columns = residuals_of(problem, x).jacobian(x)
    terms = block.matmul(abs(block.coordinates(x)), abs(columns))
    counts = abs(residuals) > problem.accuracy * terms
    counts &= residuals**2 / 2 > floor + _SLIGHT * vector.dot(residuals, residuals)

    if problem.separable is not None:
        columns = jnp.where(problem.free_coordinates(x)[:, None], columns, 0)
    norms = block.norms(columns)
    columns = columns / jnp.where(norms > 0, norms, 1)[:, None]
    directions, values, _ = jnp.linalg.svd(jnp.nan_to_num(cholesky.by_reflections(columns)))
    changes = block.matmul(directions.T, columns)
    felt = (values < flat)[:, None] & (abs(changes) > _FELT * jnp.max(abs(columns), axis=0))
    slopes = jnp.where(felt & counts, changes * residuals, 0)
    return jnp.any(abs(jnp.sum(slopes, axis=1)) > _ONE_SIDED * jnp.sum(abs(slopes), axis=1))
