"""The scalars of a pytree in one array, as loops carry them.

Apart, each would be computed by a kernel of its own, which on a CPU takes as long to compile and to
start as one on a whole vector. Integers and flags ride among the floats, so that what they share
with those is computed in the same kernel too.
"""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

T = TypeVar("T")

_HALF = 16  # the bits of an int32 that one float32 holds


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed(Generic[T]):
    """A pytree's row of scalars, and its other leaves."""

    row: jax.Array | None
    arrays: list[Any]
    treedef: Any = dataclasses.field(metadata={"static": True})
    kinds: tuple[Any, ...] = dataclasses.field(metadata={"static": True})  # of the scalars

    @classmethod
    def of(cls, tree: T, like: "Packed[T] | None" = None) -> "Packed[T]":
        """Pack a tree, with the dtypes of another if that is given."""
        leaves, treedef = jax.tree.flatten(tree)
        treedef, kinds = (treedef, _kinds(leaves)) if like is None else (like.treedef, like.kinds)
        pairs, dtype = list(zip(leaves, kinds, strict=True)), _row_dtype(kinds)
        scalars = [jnp.asarray(leaf, kind) for leaf, kind in pairs if kind is not None]
        entries = [entry for scalar in scalars for entry in _entries(scalar, dtype)]
        arrays = [leaf if kind is None else None for leaf, kind in pairs]
        return cls(_stack(entries) if entries else None, arrays, treedef, kinds)

    def unpacked(self, *, as_outputs: bool = False) -> T:
        """Return the tree. Scalars that leave the program are cheaper read `as_outputs`."""
        if self.row is None:
            return jax.tree.unflatten(self.treedef, self.arrays)
        parts = list(jnp.unstack(self.row))
        if as_outputs:
            # The compiler would compute the row again for each, but not a concatenation.
            padded = jnp.append(self.row, np.zeros(1, self.row.dtype))
            parts = split(padded, [()] * len(padded))
        entries = iter(parts)

        def read(kind: Any) -> jax.Array:
            first = next(entries)
            if _is_split(kind, first.dtype):
                return (first.astype(kind) << _HALF) | next(entries).astype(kind)
            return first.astype(kind)

        pairs = zip(self.arrays, self.kinds, strict=True)
        leaves = [leaf if kind is None else read(kind) for leaf, kind in pairs]
        return jax.tree.unflatten(self.treedef, leaves)


def _kinds(leaves: list[Any]) -> tuple[Any, ...]:
    """Return the dtype of each scalar that the row can hold, and None for any other leaf."""
    kinds = [jnp.result_type(leaf) if jnp.ndim(leaf) == 0 else None for leaf in leaves]
    fitting = ("bool", "int32", _row_dtype(kinds).name)
    return tuple(kind if kind is not None and kind.name in fitting else None for kind in kinds)


def _row_dtype(kinds: Sequence[Any]) -> np.dtype:
    names = {kind.name for kind in kinds if kind is not None}
    return np.dtype(next((name for name in ("float64", "float32") if name in names), "int32"))


def _is_split(kind: Any, dtype: Any) -> bool:
    return bool(kind == np.int32 and dtype == np.float32)


def _entries(scalar: jax.Array, dtype: Any) -> list[jax.Array]:
    if _is_split(scalar.dtype, dtype):
        return [(scalar >> _HALF).astype(dtype), (scalar & (2**_HALF - 1)).astype(dtype)]
    return [scalar.astype(dtype)]


def _stack(entries: list[jax.Array]) -> jax.Array:
    """Stack scalars by selection, which fuses into one kernel where concatenation may not."""
    spread = [jax.lax.broadcast(entry, (len(entries),)) for entry in entries]
    row = spread[0]
    for mask, entry in zip(_masks(len(entries))[1:], spread[1:], strict=True):
        row = jax.lax.select(mask, entry, row)
    return row


@functools.cache
def _masks(size: int) -> list[np.ndarray]:
    return list(np.eye(size, dtype=bool))


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def split(array: jax.Array, shapes: Sequence[tuple[int, ...]]) -> list[jax.Array]:
    """Cut the last axis into parts of these shapes, which are to leave the program.

    With their places hidden from the compiler, parts of one shape share one compiled kernel.
    """
    sizes = [int(np.prod(shape)) for shape in shapes]
    starts = list(map(np.uint32, itertools.accumulate([0, *sizes[:-1]])))
    # A barrier alone is lifted before kernels are formed, and what a loop returns is not.
    unknown = jax.lax.optimization_barrier(np.True_), [np.uint32(sum(sizes))] * len(starts)
    places = jax.lax.while_loop(lambda carry: carry[0], lambda _: (np.False_, starts), unknown)[1]
    parts = zip(places, sizes, shapes, strict=True)
    return [
        jax.lax.dynamic_slice_in_dim(array, start, size, -1).reshape(*array.shape[:-1], *shape)
        for start, size, shape in parts
    ]


def split_inside(array: jax.Array, shapes: Sequence[tuple[int, ...]]) -> list[jax.Array]:
    """Like `split`, for parts that fuse into their uses."""
    parts = jax.lax.split(array, [int(np.prod(shape)) for shape in shapes], array.ndim - 1)
    return [part.reshape(*array.shape[:-1], *s) for part, s in zip(parts, shapes, strict=True)]


split.defjvp(lambda shapes, x, dx: (split(x[0], shapes), split_inside(dx[0], shapes)))
