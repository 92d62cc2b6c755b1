"""Which leaves of a pytree are traced, and which stay Python values."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np


def is_data(leaf: Any) -> bool:
    """Return whether a leaf is an array or a float."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSU"
    return isinstance(leaf, float | complex | jax.Array | jax.Ref)


def split_data(tree: Any) -> tuple[list[Any], Callable[[Sequence[Any]], Any]]:
    """Return the leaves that are data, and a function that puts others in their places."""
    leaves, treedef = jax.tree.flatten(tree)
    others = [None if is_data(leaf) else leaf for leaf in leaves]

    def rebuild(data: Sequence[Any]) -> Any:
        new = iter(data)
        return jax.tree.unflatten(treedef, [next(new) if other is None else other for other in others])

    return [leaf for leaf, other in zip(leaves, others, strict=True) if other is None], rebuild


def is_staging() -> bool:
    """Return whether operations are being recorded, as under `jit` or `scan`, and not run."""
    return isinstance(jax.device_put(np.int32(0)), jax.core.Tracer)
