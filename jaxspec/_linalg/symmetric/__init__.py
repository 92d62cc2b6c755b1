"""The one solve with a symmetric operator H that may be badly scaled, singular or indefinite.

`prepare` measures H and returns something with a `solve`, which reports what it found: `direct`
forms the matrix, and `iterative` runs conjugate gradients. Both work in variables where H's rows
have a size near 1, so no answer depends on the units. `inverse` refines that solve into H⁻¹ b.
"""

import functools
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp

from jaxspec._linalg import block, scaling, vector
from jaxspec._linalg.block import Block, Operator
from jaxspec._linalg.symmetric import direct
from jaxspec._linalg.symmetric.direct import Direct
from jaxspec._linalg.symmetric.iterative import Iterative
from jaxspec._linalg.symmetric.system import System
from jaxspec._linalg.vector import Vector

Prepared: TypeAlias = Direct | Iterative

# Up to this size the matrix costs about as much as an iteration. If a block of products is no
# cheaper than as many single ones, it is the second.
_DENSE_SIZE, _DENSE_SIZE_UNSHARED = 128, 64


def forms_matrix(like: Vector, shares_work: bool = True) -> bool:
    """Return whether a system in such vectors is solved directly."""
    return vector.size(like) <= (_DENSE_SIZE if shares_work else _DENSE_SIZE_UNSHARED)


def prepare(
    system: System,
    start: Vector,
    active: jax.Array,
    only_for: tuple[Vector, Block] | None = None,
) -> Prepared:
    """Measure H.

    Args:
        system: H.
        start: An earlier estimate of W, or ones.
        active: False in lanes whose answer is not needed.
        only_for: The b and its errors, if one rough solve is all that is wanted.
    """
    if forms_matrix(start, system.shares_work):
        return direct.factor(system, start, active, only_for)
    product, scales, count = system.product_at(0), system.scales, jnp.int32(0)
    if scales is None:
        scales, count = scaling.equilibrate(product, start, active)
    return Iterative(product, scales, system.eps, count, deflates=only_for is None)


def tabulate(product: Operator, start: Vector, active: jax.Array) -> tuple[Operator, Vector, Any]:
    """Return H in a form that is cheap to use again, then W, and the products that this took.

    A coordinate in which a product is not finite becomes zero, and W is zero there.
    """

    def finite_part(vectors: Block) -> Block:
        return jax.tree.map(lambda y: jnp.where(jnp.isfinite(y), y, 0), product(vectors))

    if not forms_matrix(start):
        return finite_part, *scaling.equilibrate(product, start, active)
    matrix = block.to_matrix(product, start)
    known = jnp.isfinite(jnp.sum(matrix, axis=0))
    matrix = jnp.where(known[:, None] & known, matrix, 0)
    scales = block.from_coordinates(scaling.unit_diagonal(matrix), start)
    return functools.partial(block.times_matrix, matrix), scales, len(matrix)
