"""Boolean leaves among the params, which are held fixed.

The methods see only the free params, with None where a boolean leaf is. The masks are the
opposite tree, with None at every other leaf, or None itself if there is no boolean leaf.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec._objective import static
from jaxspec._objective.space import Params
from jaxspec._objective.static import Static, is_none

Masks: TypeAlias = Any


def _is_mask(leaf: Any) -> bool:
    return isinstance(leaf, bool) or getattr(leaf, "dtype", None) == np.bool_


def find(params: Params) -> Masks:
    """Return the masks of some params."""
    if not any(map(_is_mask, jax.tree.leaves(params))):
        return None
    return jax.tree.map(lambda leaf: leaf if _is_mask(leaf) else None, params)


class Parts(NamedTuple):
    """The user's params, taken apart."""

    free: Params  # floating arrays
    fixed: Masks
    static: Static

    def whole(self, free: Params, fixed: Masks) -> Params:
        """Return params as the user's functions take them."""
        return self.static.restore(merge(free, fixed))

    def free_part(self, tree: Params) -> Params:
        """Return what a tree like the params has in the places of the free ones."""
        return drop(self.static.drop(tree), self.fixed)


def split(params: Params) -> Parts:
    """Take the params apart."""
    params, others = static.split(params)
    masks = find(params)
    free = drop(params, masks)
    if masks is not None and not any(leaf.size for leaf in jax.tree.leaves(free)):
        raise ValueError(
            "`params` holds only booleans, which are held fixed, so nothing is left to vary. "
            "Give the leaves to optimise a floating dtype."
        )
    return Parts(free, masks, others)


def merge(free: Params, masks: Masks, fill: Callable[[jax.Array], Any] = lambda x: x) -> Params:
    """Return the free params with `fill(mask)` in the place of each mask."""
    if masks is None:
        return free
    return jax.tree.map(
        lambda mask, leaf: leaf if mask is None else fill(mask), masks, free, is_leaf=is_none
    )


def drop(tree: Params, masks: Masks) -> Params:
    """Return a tree like the params with None in the masks' places, whatever was there."""
    if masks is None:
        return tree
    try:
        return jax.tree.map(
            lambda mask, leaf: leaf if mask is None else None, masks, tree, is_leaf=is_none
        )
    except ValueError:  # The caller's check of shapes can name the argument.
        return tree


def as_floats(mask: jax.Array) -> jax.Array:
    """Return a mask as zeros and ones."""
    return jnp.asarray(mask, float)


def zeros(mask: jax.Array) -> jax.Array:
    """Return floating zeros of a mask's shape."""
    return jnp.zeros_like(mask, float)
