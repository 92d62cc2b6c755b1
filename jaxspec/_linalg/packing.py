"""The scalars of a pytree in one array per dtype, as loops carry them.

Apart, each would be computed by a kernel of its own, which on a CPU takes as long to compile and to
start as one on a whole vector.
"""

import dataclasses
import weakref
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

T = TypeVar("T")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed(Generic[T]):
    """A pytree's rows of scalars, and its other leaves."""

    rows: list[jax.Array]
    arrays: list[Any]
    treedef: Any = dataclasses.field(metadata={"static": True})
    kinds: tuple[Any, ...] = dataclasses.field(metadata={"static": True})  # of the scalars

    @classmethod
    def of(cls, tree: T, like: "Packed[T] | None" = None) -> "Packed[T]":
        """Pack a tree, with the dtypes of another if that is given."""
        leaves, treedef = jax.tree.flatten(tree)
        kinds = tuple(jnp.result_type(leaf) if jnp.ndim(leaf) == 0 else None for leaf in leaves)
        if like is not None:
            treedef, kinds = like.treedef, like.kinds
        rows = [_row([leaves[i] for i in row], kind) for kind, row in _groups(kinds).items()]
        arrays = [leaf if kind is None else None for leaf, kind in zip(leaves, kinds, strict=True)]
        return cls(rows, arrays, treedef, kinds)

    def unpacked(self, read: Callable[[jax.Array], Any] = jnp.unstack) -> T:
        """Return the tree."""
        leaves = list(self.arrays)
        for row, indices in zip(self.rows, _groups(self.kinds).values(), strict=True):
            for place, (index, scalar) in enumerate(zip(indices, read(row), strict=True)):
                leaves[index] = _remember(scalar.astype(self.kinds[index]), row, place)
        return jax.tree.unflatten(self.treedef, leaves)


def _groups(kinds: tuple[Any, ...]) -> dict[Any, list[int]]:
    groups: dict[Any, list[int]] = {}
    for index, kind in enumerate(kinds):
        if kind is not None:
            groups.setdefault(jnp.dtype("int32") if kind == jnp.bool else kind, []).append(index)
    return groups


class _Source(NamedTuple):
    row: jax.Array
    place: int
    scalar: weakref.ref[jax.Array]


# Where each live scalar was unpacked from, by its id. Nested loops hand most of theirs on
# unchanged, and moving those together makes a solve compile about a tenth faster.
_sources: dict[int, _Source] = {}


def _remember(scalar: jax.Array, row: jax.Array, place: int) -> jax.Array:
    key, sources = id(scalar), _sources
    sources[key] = _Source(row, place, weakref.ref(scalar, lambda _: sources.pop(key, None)))
    return scalar


def _row(scalars: list[Any], dtype: Any) -> jax.Array:
    """Stack scalars by selection, which fuses into one kernel where concatenation may not."""
    size = len(scalars)
    together: dict[Any, list[int]] = {}
    for place, scalar in enumerate(scalars):
        source = _sources.get(id(scalar))
        moves = source is not None and source.row.dtype == dtype
        key = (id(source.row), place - source.place) if source and moves else place
        together.setdefault(key, []).append(place)

    row = jnp.zeros(size, dtype)
    for key, places in together.items():
        first = scalars[places[0]]
        if len(places) == 1:
            values = jax.lax.broadcast(jnp.asarray(first, dtype), (size,))
        else:
            old, shift = _sources[id(first)].row, key[1]
            values = jax.lax.pad(old, np.zeros((), dtype), [(shift, size - len(old) - shift, 0)])
        row = jax.lax.select(np.isin(np.arange(size), places), values, row)
    return row
