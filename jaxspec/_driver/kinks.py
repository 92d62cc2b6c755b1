"""BFGS on a dense matrix: the last resort of a small problem on which Newton's method has stalled.

The Hessian cannot see a kink, but the change of the gradient across it can. With a weak Wolfe
search, BFGS converges on such functions (Lewis and Overton, 2013). Its matrix B takes the Hessian's
place in the Newton step, and so works with any prox.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec._linalg import block, vector
from jaxspec._linalg.vector import Vector
from jaxspec._step.problem import Point


def first_matrix(point: Point, peaks: Vector, gain: jax.Array) -> jax.Array:
    """Return a B under which a step as long as the params have been costs the run's gain."""
    sizes = block.coordinates(jax.tree.map(lambda x, p: jnp.maximum(abs(x), p), point.x, peaks))
    sizes = jnp.where(sizes > 0, sizes, 1)
    return np.eye(len(sizes), dtype=sizes.dtype) * (gain / sizes / sizes)


def update(matrix: jax.Array, old: Point, new: Point) -> jax.Array:
    """Return B after a step. One that shows no positive curvature changes nothing."""
    step = block.coordinates(vector.sub(new.x, old.x))
    change = block.coordinates(vector.sub(new.gradient, old.gradient))
    image = block.matmul(matrix, step)
    found, claimed = vector.dots((step, change), (step, image))
    gained, lost = change * jax.lax.rsqrt(found), image * jax.lax.rsqrt(claimed)
    updated = matrix + jnp.outer(gained, gained) - jnp.outer(lost, lost)
    return jnp.where((found > 0) & (claimed > 0), updated, matrix)
