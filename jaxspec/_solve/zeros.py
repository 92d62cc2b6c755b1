"""Derivatives of a root of a square system, from J dx = −∂r, by Krylov solves with J itself."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from jaxspec._linalg import bicgstab, block, lanes, symmetric, vector
from jaxspec._linalg.vector import Map, Vector
from jaxspec._problem import products
from jaxspec._problem.equations import Equations
from jaxspec._tracing import scope
from jaxspec._tracing.linear import linear_solve

# A solve aims for eps to the first power, as a share of its right-hand side. Rounding leaves more,
# so it is repeated while that is above √eps. After so many, eps to the second power will do.
_AIM_POWER, _ENOUGH_POWER, _MAX_ROUNDS = 0.55, 0.35, 3


def attach(equations: Equations, x: Vector) -> Vector:
    """Return a root as a function of all that the equations close over."""
    fixed = jax.lax.stop_gradient(x)

    def inverse(v: Vector) -> Vector:
        return jax.lax.stop_gradient(equations.inverse(fixed)(v))

    def transposed(v: Vector) -> Vector:
        return jax.linear_transpose(equations.inverse(fixed), v)(v)[0]

    # Any preconditioner gives the right answer. One that JAX cannot transpose serves as it is.
    backward = inverse if products.refusal(transposed, fixed) else transposed

    def solve(product: Map, rhs: Vector) -> Vector:
        def adjoint(v: Vector) -> Vector:
            return jax.linear_transpose(product, v)(v)[0]

        forward = functools.partial(_solve, product, inverse, equations.eps)
        with scope.relaxed():
            return linear_solve(
                product, rhs, forward, functools.partial(_solve, adjoint, backward, equations.eps)
            )

    return jax.lax.custom_root(equations.square, x, lambda _, x: x, solve)


def _solve(product: Map, inverse: Map, eps: float, rhs: Vector) -> Vector:
    """Return the solution, or NaN in every entry if it cannot be had."""
    length = vector.norm(rhs)

    def one_round(carry: Any) -> Any:
        x, residual, left, rounds = carry
        share = eps**_AIM_POWER * length / left
        found = bicgstab.solve(lambda v: product(inverse(v)), residual, share, going(carry))
        x = vector.add(x, inverse(found.x))
        residual = vector.sub(rhs, product(x))
        return x, residual, vector.norm(residual), rounds + 1

    def going(carry: Any) -> jax.Array:
        return (carry[2] > eps**0.5 * length) & (carry[3] < _MAX_ROUNDS)

    start = vector.zeros_like(rhs), rhs, length, jnp.int32(0)
    x, _, left, _ = lanes.repeat(going, one_round, start)
    found = x, left <= eps**_ENOUGH_POWER * length

    def directly(rhs: Vector) -> tuple[Vector, jax.Array]:
        matrix = block.to_matrix(jax.vmap(product), rhs).T
        x = block.from_coordinates(jnp.linalg.lstsq(matrix, block.coordinates(rhs))[0], rhs)
        return x, vector.norm(vector.sub(rhs, product(x))) <= eps**_ENOUGH_POWER * length

    # A custom_vjp has products only with the transpose, and then this solve is never run.
    has_blocks = products.refusal(jax.vmap(product), block.of_one(rhs)) is None
    x, accurate = symmetric.or_by_matrix(found, directly, rhs) if has_blocks else found
    return jax.tree.map(lambda leaf: jnp.where(accurate, leaf, jnp.nan), x)
