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

_DENSE_SIZE = 128  # up to which the matrix costs about as much as an iteration


def forms_matrix(like: Vector) -> bool:
    """Return whether a system in such vectors is solved directly."""
    return vector.size(like) <= _DENSE_SIZE


def prepare(system: System, start: Vector, active: jax.Array) -> Prepared:
    """Measure H in the `active` lanes, given an earlier estimate of W, or ones."""
    if forms_matrix(start):
        return direct.factor(system, start, active)
    product, scales, count = system.product_at(0), system.scales, jnp.int32(0)
    if scales is None:
        scales, count = scaling.equilibrate(product, start, active)
    return Iterative(product, scales, system.eps, count)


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
