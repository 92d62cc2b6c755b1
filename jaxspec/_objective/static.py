"""Leaves of the params that are not numbers, such as a model's activation functions.

The library sees None in their places, and the user's functions see them as they are.
"""

from typing import Any

import jax
import numpy as np

from jaxspec._objective.space import Params, as_array


def is_none(node: Any) -> bool:
    """Serve as `is_leaf`, so that the places that hold None are visited too."""
    return node is None


class Static:
    """The leaves that are not numbers, by their places in the params. It is no pytree."""

    def __init__(self, leaves: dict[int, Any]) -> None:
        self._leaves = leaves

    def _fill(self, tree: Params, fill: dict[int, Any]) -> Params:
        if not fill:
            return tree
        leaves, treedef = jax.tree.flatten(tree, is_leaf=is_none)
        return jax.tree.unflatten(treedef, [fill.get(i, leaf) for i, leaf in enumerate(leaves)])

    def restore(self, tree: Params) -> Params:
        """Return a tree like the params with these leaves in their places."""
        return self._fill(tree, self._leaves)

    def drop(self, tree: Params) -> Params:
        """Return a tree like the params with None in those places, whatever was there."""
        return self._fill(tree, dict.fromkeys(self._leaves))


def split(params: Params, name: str = "params") -> tuple[Params, Static]:
    """Return the numbers as arrays, and the other leaves."""
    leaves, treedef = jax.tree.flatten(params, is_leaf=is_none)
    arrays = [None if leaf is None else as_array(leaf) for leaf in leaves]
    pairs = enumerate(zip(leaves, arrays, strict=True))
    others = {place: leaf for place, (leaf, array) in pairs if array is None and leaf is not None}
    if others and all(array is None for array in arrays):
        path, leaf = jax.tree.leaves_with_path(params)[0]
        raise TypeError(
            f"{name}{jax.tree_util.keystr(path)} is {leaf!r}, not an array of numbers, and no "
            "other leaf is one. A container of arrays must be a pytree (see "
            "jax.tree_util.register_dataclass)."
        )
    return jax.tree.unflatten(treedef, arrays), Static(others)


def without(tree: Params) -> Params:
    """Return a tree with None in the place of each leaf that is not a number."""
    return jax.tree.map(lambda leaf: leaf if _is_number(leaf) else None, tree)


def _is_number(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biufc":  # `as_array` would copy it.
        return True
    # The gradient in a boolean is no array to `as_array`, but has its place.
    return getattr(leaf, "dtype", None) == jax.dtypes.float0 or as_array(leaf) is not None
