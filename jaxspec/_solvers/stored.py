"""The stored layout of a state whose params have boolean leaves.

A stored state has floats in each mask's place, and the rank and the dtype that it would have if
those were params. The methods work on a state without them, so it is converted on the way in and
out. We store zeros there, but a format 1 state may have learnt curvature in those entries.
"""

from typing import Any

import jax
import jax.numpy as jnp

from jaxspec._linalg.vector import Vector
from jaxspec._objective import masks
from jaxspec._objective.masks import Masks
from jaxspec._objective.space import Params, Space
from jaxspec._objective.static import is_none


def encode(free: Params, fixed: Masks) -> tuple[Space, Vector]:
    """Return the space of stored vectors, and the params' vector in it."""
    params = masks.merge(free, fixed, masks.as_floats)
    space = Space.of(params)
    return space, space.encode(params)


def widen(state: Any, layout: Any) -> Any:
    """Return a working state in a stored layout, padded with zeros."""

    def pad(leaf: Any, like: Any) -> Any:
        if leaf is None:
            return None if like is None else jnp.zeros_like(like)
        widths = [(0, wide - size) for wide, size in zip(like.shape, leaf.shape, strict=True)]
        leaf = leaf.astype(like.dtype)
        return leaf if leaf.shape == like.shape else jnp.pad(leaf, widths)

    return jax.tree.map(pad, state, layout, is_leaf=is_none)


def narrow(state: Any, layout: Any) -> tuple[Any, jax.Array]:
    """Undo `widen`. Also return whether the masks' places held anything but zeros."""
    used = [jnp.array(False)]

    def cut(like: Any, leaf: Any) -> Any:
        if like is None:
            used.extend(jnp.any(part != 0) for part in jax.tree.leaves(leaf))
            return None
        return leaf[tuple(map(slice, like.shape))].astype(like.dtype)

    return jax.tree.map(cut, layout, state, is_leaf=is_none), jnp.any(jnp.stack(used))
