"""Blocks: several vectors held as one pytree, with a leading axis on each leaf.

Leaves are never reshaped, so a block shards as the params do and only small results are reduced.
"""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec

from jaxspec._linalg import packing, vector
from jaxspec._linalg.vector import Vector
from jaxspec._tracing import may_be_sharded

Block: TypeAlias = Any
Operator: TypeAlias = Callable[[Block], Block]

# Up to this side, a product is a sum that fuses. Under `vmap` that is quicker than a library's.
_TINY = 8


def _is_tiny(*arrays: jax.Array) -> bool:
    sides = [side for array in arrays for side in array.shape]
    small = all(isinstance(side, int) and side <= _TINY for side in sides)
    return small and all(a.ndim <= 2 and not any(jax.typeof(a).sharding.spec) for a in arrays)


def matmul(first: jax.Array, second: jax.Array) -> jax.Array:
    """Multiply small matrices at full precision, which accelerators do not by default."""
    if _is_tiny(first, second):
        left = first if second.ndim == 1 else first[..., None]
        right = jnp.expand_dims(second, range(first.ndim - 1))
        return jnp.sum(left * right, axis=-second.ndim)
    return jnp.matmul(first, second, precision="highest")


def length(block: Block) -> int:
    """Return the number of vectors."""
    return jax.tree.leaves(block)[0].shape[0]


def take(block: Block, index: Any) -> Vector | Block:
    """Return one vector, or a block for a slice or an array of indices."""
    return jax.tree.map(lambda rows: rows[index], block)


def of_one(one: Vector) -> Block:
    """Return the block that holds one vector."""
    return jax.tree.map(lambda leaf: leaf[None], one)


def with_last(block: Block, last: Vector) -> Block:
    """Return the block with its last vector replaced."""
    return jax.tree.map(lambda rows, row: rows.at[-1].set(row), block, last)


def spans_all(block: Block) -> bool:
    """Return whether there are as many vectors as dimensions."""
    return length(block) ** 2 == vector.size(block)


def _contract(rows: jax.Array, other: jax.Array) -> jax.Array:
    depth = rows.ndim - 1
    if depth == 1 and _is_tiny(rows, other):
        return matmul(rows, other.T)
    axes = (tuple(range(1, rows.ndim)), tuple(range(other.ndim - depth, other.ndim)))
    # On a mesh with explicit axes, JAX asks where a sum over a sharded axis should live.
    meshes = [s.mesh for s in (jax.typeof(x).sharding for x in (rows, other)) if any(s.spec)]
    whole = PartitionSpec(*[None] * (1 + other.ndim - depth))
    out = jax.NamedSharding(meshes[0], whole) if meshes else None
    return jax.lax.dot_general(rows, other, (axes, ((), ())), precision="highest", out_sharding=out)


def dot(block: Block, other: Vector | Block) -> jax.Array:
    """Return the inner products with one vector, or their matrix with another block."""
    return vector.total(jax.tree.map(_contract, block, other))


def combine(weights: jax.Array, block: Block) -> Vector | Block:
    """Return Σ weights[..., i] · block[i]: a vector, or a block for a matrix of weights."""

    def of_leaf(leaf: jax.Array) -> jax.Array:
        if _is_tiny(weights, leaf):
            return matmul(weights, leaf)
        return jnp.tensordot(weights, leaf, 1, precision="highest")

    return jax.tree.map(of_leaf, block)


def scale(factors: jax.Array, block: Block) -> Block:
    """Multiply each vector by its own factor."""
    return jax.vmap(vector.scale)(factors, block)


def norms(block: Block) -> jax.Array:
    """Return each vector's norm."""
    return jax.vmap(vector.norm)(block)


def concatenate(*blocks: Block) -> Block:
    """Join blocks into one."""
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *blocks)


def _tabulate(like: Vector, rows: int, entry: Callable[[jax.Array, jax.Array], Any]) -> Block:
    """Return the block with entries `entry(row, position)`, sharded like the vector."""
    leaves, treedef = jax.tree.flatten(like)
    offsets = np.cumsum([0] + [leaf.size for leaf in leaves])
    filled = []
    for leaf, offset in zip(leaves, offsets, strict=False):
        shape, sharding = (rows, *leaf.shape), jax.typeof(leaf[None]).sharding
        # On a mesh with explicit axes, each device must be told to count only its own part.
        out = sharding if any(sharding.spec) else None
        row, *indices = (
            jax.lax.broadcasted_iota(np.uint32, shape, axis, out_sharding=out)
            for axis in range(len(shape))
        )
        position = jnp.zeros_like(row)
        for index, extent in zip(indices, leaf.shape, strict=True):
            position = position * np.uint32(extent) + index
        entries = jnp.asarray(entry(row, position + np.uint32(offset)), leaf.dtype)
        # The leaf is never chosen. Naming it is what passes its sharding on.
        filled.append(jnp.where(row < rows, entries, leaf[None]))
    return jax.tree.unflatten(treedef, filled)


def zeros(like: Vector, rows: int) -> Block:
    """Return zero vectors."""
    return _tabulate(like, rows, lambda row, position: 0)


def identity(like: Vector, rows: int, first: Any = 0) -> Block:
    """Return coordinate vectors, from number `first` on."""
    return _tabulate(like, rows, lambda row, position: row + jnp.uint32(first) == position)


def coordinates(one: Vector) -> jax.Array:
    """Return a vector's entries in one array, in the order of `identity`."""
    if not may_be_sharded(one):
        return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(one)])
    if jax.tree.leaves(one)[0].dtype == bool:  # Flags have no inner product.
        return coordinates(jax.tree.map(lambda flags: flags.astype(jnp.float32), one)) > 0
    return dot(identity(one, vector.size(one)), one)


def from_coordinates(entries: jax.Array, like: Vector) -> Vector | Block:
    """Undo `coordinates`. A matrix gives a block, with a vector for each row."""
    if may_be_sharded(like):
        axes = identity(like, vector.size(like))
        if entries.ndim > 1:
            return combine(entries, axes)
        # A product would spread an entry that is not finite over all the others.
        picked = jax.vmap(
            lambda entry, axis: jax.tree.map(lambda x: jnp.where(x > 0, entry, 0), axis)
        )
        return jax.tree.map(lambda rows: jnp.sum(rows, axis=0), picked(entries, axes))
    leaves, treedef = jax.tree.flatten(like)
    parts = packing.split_inside(entries, [leaf.shape for leaf in leaves])
    return jax.tree.unflatten(treedef, parts)


def to_matrix(product: Operator, like: Vector) -> jax.Array:
    """Return an operator's images of the coordinate vectors, as the rows of a matrix."""
    return jax.vmap(coordinates)(product(identity(like, vector.size(like))))


def times_matrix(matrix: jax.Array, vectors: Block) -> Block:
    """Apply the operator whose `to_matrix` this is."""
    return from_coordinates(matmul(jax.vmap(coordinates)(vectors), matrix), take(vectors, 0))


def noise(like: Vector, rows: int, seed: Any) -> Block:
    """Return pseudo-random vectors of about unit length, whatever the leaves' split or sharding.

    An integer hash of the position fuses into its consumer, whereas `jax.random` takes about as
    long to compile as a solver's whole step.
    """

    def scramble(bits: jax.Array) -> jax.Array:  # with the multipliers of MurmurHash3
        for multiplier in (0x85EBCA6B, 0xC2B2AE35):
            bits = (bits ^ (bits >> 15)) * np.uint32(multiplier)
        return bits ^ (bits >> 16)

    def entry(row: jax.Array, position: jax.Array) -> jax.Array:
        stream = scramble(row + np.uint32(0x9E3779B9) * (jnp.asarray(seed).astype(jnp.uint32) + 1))
        uniform = scramble(stream + position).astype(vector.dtype(like)) / 2.0**31 - 1
        return uniform * math.sqrt(3 / vector.size(like))

    return _tabulate(like, rows, entry)


def probes(like: Vector, rows: int, seed: Any) -> Block:
    """Return pseudo-random vectors whose entries have either sign and a size from ½ to 1½."""
    unit = math.sqrt(vector.size(like) / 3)
    return jax.tree.map(
        lambda x: unit * x + jnp.where(x < 0, -0.5, 0.5).astype(x.dtype), noise(like, rows, seed)
    )


def probe(like: Vector, seed: Any) -> Vector:
    """Return one of `probes`."""
    return take(probes(like, 1, seed), 0)


def mean_size(block: Block) -> Vector:
    """Return the mean size of each entry over the vectors."""
    return jax.tree.map(lambda leaf: jnp.mean(jnp.abs(leaf), axis=0), block)


def apply_to_one(operator: Operator, one: Vector) -> Vector:
    """Apply an operator on blocks to a single vector."""
    return take(operator(of_one(one)), 0)


def diagonal(matrix: jax.Array) -> jax.Array:
    """Return a square matrix's diagonal, as a slice that fuses where `jnp.diagonal` does not."""
    return jax.lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))
