"""H⁻¹ b for a symmetric operator that may be badly scaled or singular. It is right, or NaN.

This file picks the method by size: `direct` forms the matrix, and `iterative` runs conjugate
gradients. `system` holds what both are given, and the test that both answers must pass.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxspec._linalg import block, lanes, vector
from jaxspec._linalg.block import Operator
from jaxspec._linalg.symmetric import direct, iterative
from jaxspec._linalg.symmetric.system import System
from jaxspec._linalg.vector import Vector
from jaxspec._tracing import Batch, hoist, with_vmap_rule
from jaxspec._tracing.linear import linear_solve

# Up to this size the matrix is formed at once, for about as many products as an iteration takes. Up
# to the next, it is if the iteration fails: that takes seconds, and beats a NaN.
DENSE_SIZE = 256
_FALLBACK_SIZE = 2048
_MAX_PRODUCTS = 10_000  # of one run of conjugate gradients, where there is no fallback


def solve(product: Operator, system: System, rhs: Vector, *, least_squares: bool) -> Vector:
    """Return the solution, or NaN in every entry if it cannot be had to the working accuracy.

    A singular system gets the solution of least norm.

    Args:
        product: Multiplies by H. Derivatives of the solution go through this alone.
        system: The same H, for the solve itself.
        rhs: The right-hand side.
        least_squares: Whether a small system with no solution gets the least-squares one.
    """
    multiply = functools.partial(block.apply_to_one, product)
    return linear_solve(multiply, rhs, lambda rhs: _solve(system, rhs, least_squares))


def _solve(system: System, rhs: Vector, least_squares: bool) -> Vector:
    size = vector.size(rhs)
    if size <= DENSE_SIZE:
        x, accurate, consistent = direct.solve(system, rhs)
        accurate &= consistent | least_squares
    else:
        x, accurate = iterative.solve(system, rhs, _MAX_PRODUCTS if size > _FALLBACK_SIZE else size)
    if DENSE_SIZE < size <= _FALLBACK_SIZE:

        def fallback(old: tuple[Vector, jax.Array]) -> tuple[Vector, jax.Array]:
            x, accurate, consistent = _one_matrix_at_a_time(
                functools.partial(direct.solve, system), rhs
            )
            return x, accurate & consistent

        x, accurate = lanes.when(~accurate, fallback, (x, accurate))
    return jax.tree.map(lambda leaf: jnp.where(accurate, leaf, jnp.nan), x)


def _one_matrix_at_a_time(function: Callable[[Vector], Any], rhs: Vector) -> Any:
    """Return function(rhs). Under `vmap`, lanes that do not share their operator go in turn."""
    pure, constants = hoist(function, rhs)
    count = len(constants)  # The rule outlives this trace, so it must not hold the constants.

    def rule(batch: Batch) -> Any:
        if any(place < count for place in batch.own):
            return batch.in_turn(batch.own)
        return _one_matrix_at_a_time(jax.vmap(batch.lane), batch.own)

    return with_vmap_rule(pure, rule)(constants, rhs)
