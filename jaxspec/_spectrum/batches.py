"""A sequence of batches, stacked by shape so that a program can loop over them."""

from collections.abc import Iterable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec._tracing import is_data

Batches: TypeAlias = Iterable[tuple[Any, ...]]


class Group(NamedTuple):
    """Batches of one shape. Each leaf is in `shared` or in `stacked`, and is None in the other."""

    treedef: Any
    shared: list[Any]
    stacked: list[Any]
    weight: float  # of all its batches together

    def batch(self, row: list[Any]) -> tuple[Any, ...]:
        """Return the arguments that go with one row of `stacked`."""
        pairs = zip(self.shared, row, strict=True)
        return self.treedef.unflatten(shared if own is None else own for shared, own in pairs)

    def first(self) -> tuple[Any, ...]:
        """Return the arguments of the first batch."""
        return self.batch(jax.tree.map(lambda leaf: leaf[0], self.stacked))

    def of_data(self) -> "Group":
        """Return the group whose batches are flat tuples of these batches' arrays and floats."""
        kept = [i for i, leaf in enumerate(self.shared) if leaf is None or is_data(leaf)]
        shared, stacked = ([leaves[i] for i in kept] for leaves in (self.shared, self.stacked))
        return Group(jax.tree.structure(tuple(kept)), shared, stacked, self.weight)


def group(batches: Batches | None) -> list[Group]:
    """Return the groups, with weights that sum to one. None is one batch of no arguments."""
    listed = [()] if batches is None else _checked(batches)
    sizes = _sizes(listed)
    total = sum(sizes)
    members: dict[Any, list[tuple[list[Any], int]]] = {}
    for batch, size in zip(listed, sizes, strict=True):
        leaves, treedef = jax.tree.flatten(batch)
        if size:
            members.setdefault((treedef, *map(_kind, leaves)), []).append((leaves, size))
    groups = []
    for (treedef, *_), rows in members.items():
        columns = list(zip(*(leaves for leaves, _ in rows), strict=True))
        shared = [column[0] if _is_constant(column) else None for column in columns]
        stacked = [None if _is_constant(column) else _stack(column) for column in columns]
        groups.append(Group(treedef, shared, stacked, sum(size for _, size in rows) / total))
    return groups


def _checked(batches: Batches) -> list[tuple[Any, ...]]:
    wanted = "`batches` must be a sequence of argument tuples, such as [(x1, y1), (x2, y2)]"
    if not isinstance(batches, Iterable):
        raise TypeError(f"{wanted}, got {type(batches).__name__}.")
    listed = list(batches)
    if not listed:
        raise ValueError(f"{wanted}, but it is empty.")
    for batch in listed:
        if not isinstance(batch, tuple | list):
            raise TypeError(f"{wanted}, but it holds a {type(batch).__name__}.")
    return [tuple(batch) for batch in listed]


def _sizes(batches: list[tuple[Any, ...]]) -> list[int]:
    """Return the lengths of the first array whose length varies, or else ones."""

    def lengths(batch: tuple[Any, ...]) -> list[int]:
        # A sparse matrix counts by its rows, not by its stored entries.
        leaves = jax.tree.leaves(batch, is_leaf=lambda node: hasattr(node, "shape"))
        return [leaf.shape[0] for leaf in leaves if getattr(leaf, "shape", ())]

    columns = zip(*map(lengths, batches), strict=False)
    return next((list(column) for column in columns if len(set(column)) > 1), [1] * len(batches))


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.number | np.bool_)


def _kind(leaf: Any) -> Any:
    """Return what two leaves must have in common to share a group."""
    if _is_array(leaf):
        return leaf.shape, leaf.dtype
    if type(leaf) in (int, float, complex):
        return type(leaf)
    return leaf if isinstance(leaf, str) else id(leaf)


def _is_constant(column: tuple[Any, ...]) -> bool:
    first = column[0]
    return all(leaf is first or (not _is_array(leaf) and leaf == first) for leaf in column)


def _stack(column: tuple[Any, ...]) -> Any:
    on_host = all(isinstance(leaf, np.ndarray | np.generic) for leaf in column)
    return np.stack(column) if on_host else jnp.stack(column)
