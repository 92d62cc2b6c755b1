"""Where a composite problem's state keeps its scales W.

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


def read(basis: Block) -> Vector:
    """Return W."""
    last = _last(basis)
    return lanes.select(_is_scales(last), last, scaling.none(last))


def write(basis: Block, scales: Vector) -> Block:
    """Return a fresh basis with W in it."""
    return _with_last(basis, scales, _is_scales(scales))


def erase(basis: Block, seed: jax.Array) -> Block:
    """Return the basis with a random vector in the place of W, to start a refresh from."""
    last = _last(basis)
    return _with_last(basis, _last(block.noise(last, 1, seed)), _is_scales(last))


def others(curvature: LowRank) -> LowRank | None:
    """Return H without the spare vector."""
    return jax.tree.map(lambda rows: rows[:-1], curvature) if len(curvature.values) > 1 else None


def _last(basis: Block) -> Vector:
    return jax.tree.map(lambda rows: rows[-1], basis)


def _is_scales(last: Vector) -> jax.Array:
    return (vector.least(last) >= 1) & (vector.largest(last) >= 2)


def _with_last(basis: Block, last: Vector, flag: jax.Array) -> Block:
    return jax.tree.map(
        lambda rows, row: rows.at[-1].set(jnp.where(flag, row, rows[-1])), basis, last
    )
