"""A differentiable solve with a symmetric operator that may be singular."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxspec._linalg import block, vector
from jaxspec._linalg.vector import Vector

# Up to this size the matrix is formed, which copes with any condition number.
DENSE_SIZE = 256


def solve(operator: Callable[[Vector], Vector], rhs: Vector) -> Vector:
    """Return the solution of least norm.

    A small system without a solution gets the least-squares one. A large one goes to conjugate
    gradients, and gets NaN if those do not converge.
    """
    inner = _dense if vector.size(rhs) <= DENSE_SIZE else _iterative
    return jax.lax.custom_linear_solve(operator, rhs, inner, symmetric=True)


def _dense(operator: Callable[[Vector], Vector], rhs: Vector) -> Vector:
    size, eps = vector.size(rhs), float(jnp.finfo(vector.dtype(rhs)).eps)
    basis = block.identity(vector.zeros_like(rhs), size)
    matrix = block.dot(basis, jax.lax.map(operator, basis, batch_size=32))
    # Rank is judged with a unit diagonal, so that params on very different scales all count.
    diagonal = jnp.abs(jnp.diagonal(matrix))
    scales = jnp.where(diagonal > eps**2 * jnp.max(diagonal), jax.lax.rsqrt(diagonal), 0)
    values, columns = jnp.linalg.eigh(matrix * jnp.outer(scales, scales))
    kept = jnp.abs(values) > 4 * size**0.5 * eps * jnp.max(jnp.abs(values))
    root = scales[:, None] * columns
    # That scaling skews the inverse. Projecting onto the range on both sides makes it the least.
    span = jnp.where(kept & (scales > 0)[:, None], columns / scales[:, None], 0)
    order = jnp.argsort(~kept)
    span = jnp.where(kept[order], jnp.linalg.qr(span[:, order])[0], 0)

    def project(v: jax.Array) -> jax.Array:
        return jnp.where(jnp.all(kept), v, block.matmul(span, block.matmul(v, span)))

    weights = jnp.where(kept, 1 / values, 0) * block.matmul(project(block.dot(basis, rhs)), root)
    # A matrix that is not finite must not pass for a singular one.
    return block.combine(project(block.matmul(root, weights)) + 0 * jnp.sum(matrix), basis)


def _iterative(operator: Callable[[Vector], Vector], rhs: Vector) -> Vector:
    eps, length = float(jnp.finfo(vector.dtype(rhs)).eps), vector.norm(rhs)
    unit = vector.scale(jnp.where(length > 0, 1 / length, 0), rhs)
    answer, _ = jax.scipy.sparse.linalg.cg(operator, unit, tol=eps**0.75, maxiter=10_000)
    error = vector.norm(vector.sub(operator(answer), unit))
    return vector.scale(jnp.where(error <= eps ** (1 / 3), length, jnp.nan), answer)
