"""The map between the user's params and the real vectors that the methods work on."""

import dataclasses
import math
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec._linalg import packing
from jaxspec._linalg.vector import Vector
from jaxspec._tracing import as_new, may_be_sharded

Params: TypeAlias = Any

# Below this mean size, one operation on all leaves joined beats one operation a leaf.
_SMALL_LEAF = 2**16


class _Packed(NamedTuple):
    flat: jax.Array


def _is_packed(node: Any) -> bool:
    return isinstance(node, _Packed)


def as_array(leaf: Any) -> jax.Array | None:
    """Return a leaf as an array, or None if it holds no numbers. Integers become floats."""
    if isinstance(leaf, jax.Array) and _is_kept(leaf.dtype) and not jax.typeof(leaf).weak_type:
        return leaf
    if isinstance(leaf, str | bytes):
        return None
    if isinstance(leaf, int) and not isinstance(leaf, bool):
        leaf = float(leaf)  # It may be too large for an integer dtype.
    try:
        # A copy, since the user may change a NumPy array while the solve still runs.
        array = jnp.array(as_new(leaf))
    except (TypeError, ValueError):
        return None
    if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        return None
    return jnp.asarray(array, array.dtype if _is_kept(array.dtype) else float)


def _is_kept(dtype: Any) -> bool:
    return bool(jnp.issubdtype(dtype, jnp.inexact) or jnp.issubdtype(dtype, jnp.bool))


def _is_complex(leaf: Any) -> bool:
    return bool(jnp.issubdtype(leaf.dtype, jnp.complexfloating))


@dataclasses.dataclass(frozen=True)
class Space:
    """The structure, shapes and dtypes of some params.

    A vector has the params' structure, with every leaf real and of the working dtype (float32, or
    float64 if any leaf is). A complex leaf gains a last axis of two, and an empty leaf is None.
    In a packed space the leaves are joined into one.
    """

    treedef: Any
    leaves: tuple[jax.ShapeDtypeStruct, ...]
    packed: bool = False

    @classmethod
    def of(cls, params: Params) -> "Space":
        """Return the space of params whose leaves are floating arrays."""
        leaves, treedef = jax.tree.flatten(params)
        return cls(treedef, tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves))

    @property
    def dtype(self) -> Any:
        """The working dtype."""
        wide = any(jnp.finfo(leaf.dtype).bits == 64 for leaf in self.leaves if leaf.size)
        return np.dtype("float64" if wide else "float32")

    @property
    def eps(self) -> float:
        """The rounding unit of the coarsest leaf."""
        return max(float(jnp.finfo(leaf.dtype).eps) for leaf in self.leaves if leaf.size)

    @property
    def size(self) -> int:
        """The dimension n."""
        return sum(math.prod(shape) for shape in self._shapes)

    @property
    def _shapes(self) -> list[tuple[int, ...]]:
        return [leaf.shape + (2,) * _is_complex(leaf) for leaf in self.leaves if leaf.size]

    def encode(self, params: Params) -> Vector:
        """Return the vector of params, or of anything shaped like them."""

        def convert(leaf: jax.Array, like: jax.ShapeDtypeStruct) -> jax.Array | None:
            if _is_complex(like):
                leaf = jnp.stack([jnp.real(leaf), jnp.imag(leaf)], axis=-1)
            return jnp.asarray(leaf, self.dtype) if like.size else None

        leaves = map(convert, self.treedef.flatten_up_to(params), self.leaves)
        return self._join(self.treedef.unflatten(leaves))

    def decode(self, vector: Vector, *, wide: bool = False) -> Params:
        """Return the params of a vector: in their own dtypes, or in the working precision."""

        def convert(leaf: jax.Array | None, like: jax.ShapeDtypeStruct) -> jax.Array:
            if leaf is None:
                return jnp.zeros(like.shape, self.dtype if wide else like.dtype)
            if _is_complex(like):
                leaf = jax.lax.complex(leaf[..., 0], leaf[..., 1])
            return leaf if wide else leaf.astype(like.dtype)

        leaves = self.treedef.flatten_up_to(self.unpack(vector))
        return self.treedef.unflatten(map(convert, leaves, self.leaves))

    def round(self, vector: Vector) -> Vector:
        """Return the nearest vector that the params' dtypes can hold."""
        if self.eps == jnp.finfo(self.dtype).eps:
            return vector
        # Without the barrier the compiler may drop the round trip as excess precision.
        return self.encode(jax.lax.optimization_barrier(self.decode(vector)))

    @classmethod
    def fastest(cls, params: Params) -> "Space":
        """Return the packed space if that is cheap to fill, and the leaves cannot be sharded."""
        space = cls.of(params)
        count = len(space._shapes)
        cheap = count == 1 or space.size <= count * _SMALL_LEAF
        return dataclasses.replace(space, packed=cheap and not may_be_sharded(params))

    def _vector_treedef(self) -> Any:
        return jax.tree.structure(self.treedef.unflatten(x.size or None for x in self.leaves))

    def _join(self, vectors: Any) -> Any:
        if not self.packed:
            return vectors
        leaves = jax.tree.leaves(vectors)
        lead = leaves[0].shape[: leaves[0].ndim - len(self._shapes[0])]
        return _Packed(jnp.concatenate([leaf.reshape(*lead, -1) for leaf in leaves], axis=-1))

    def pack(self, tree: Any, like: Any) -> Any:
        """Join the leaves of each vector and block in a pytree, where `like` has them joined."""

        def join(model: Any, node: Any) -> Any:
            return self._join(node) if _is_packed(model) else node

        return jax.tree.map(join, like, tree, is_leaf=_is_packed)

    def unpack(self, tree: Any, *, as_outputs: bool = False) -> Any:
        """Undo `pack`. Leaves that leave the program are cheaper cut `as_outputs`."""
        if not self.packed:
            return tree
        shapes, treedef = tuple(self._shapes), self._vector_treedef()
        split = packing.split if as_outputs and len(shapes) > 1 else packing.split_inside

        def cut(node: Any) -> Any:
            return treedef.unflatten(split(node.flat, shapes)) if _is_packed(node) else node

        return jax.tree.map(cut, tree, is_leaf=_is_packed)
