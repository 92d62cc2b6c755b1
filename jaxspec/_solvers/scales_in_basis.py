"""Where a composite problem's state keeps its scales W, if its rank was named.

The stored layout has None for them. But the last vector of the basis is spare, since α is at least
its eigenvalue, so a W other than I takes its place. It cannot be mistaken for a unit vector: its
entries are powers of two, from 1 up.
"""

import jax
import jax.numpy as jnp

from jaxspec._linalg import block, lanes, scaling, vector
from jaxspec._linalg.block import Block
from jaxspec._linalg.lowrank import LowRank
from jaxspec._linalg.vector import Vector
from jaxspec._solvers.preconditioner import Preconditioner


def read(basis: Block) -> Vector:
    """Return W."""
    last = block.take(basis, -1)
    return lanes.select(_is_scales(last), last, scaling.none(last))


def write(fresh: Preconditioner) -> Preconditioner:
    """Return a fresh preconditioner with its W in its basis."""
    return _with_last(fresh, fresh.scaling, _is_scales(fresh.scaling))


def erase(old: Preconditioner, seed: jax.Array) -> Preconditioner:
    """Return a preconditioner with a random vector in the place of W, to start a refresh from."""
    assert old.curvature is not None
    last = block.take(old.curvature.vectors, -1)
    return _with_last(old, block.take(block.noise(last, 1, seed), 0), _is_scales(last))


def without_scales(curvature: LowRank) -> LowRank | None:
    """Return H without the vector that W may displace."""
    return block.take(curvature, slice(-1)) if len(curvature.values) > 1 else None


def _is_scales(last: Vector) -> jax.Array:
    return (vector.least(last) >= 1) & (vector.largest(last) >= 2)


def _with_last(initial: Preconditioner, last: Vector, flag: jax.Array) -> Preconditioner:
    assert initial.curvature is not None
    values, basis = initial.curvature
    basis = jax.tree.map(
        lambda rows, row: rows.at[-1].set(jnp.where(flag, row, rows[-1])), basis, last
    )
    return initial._replace(curvature=LowRank(values, basis))
