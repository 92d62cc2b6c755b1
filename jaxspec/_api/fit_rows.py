"""The points of a fit that are left out: masked, or with an infinite `sigma`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec import _checks
from jaxspec._tracing import is_data, jax_arrays

HOW = "To leave a point out, mask it, as by np.ma.masked_invalid, or give it sigma=inf."


def is_known(tree: Any) -> bool:
    """Return whether this process can read every array, as it cannot a traced one."""
    return not _checks.is_traced(tree) and all(x.is_fully_addressable for x in jax_arrays(tree))


def known_arrays(tree: Any) -> list[np.ndarray]:
    """Return the arrays of real numbers that this process can read."""
    leaves = [x for x in jax.tree.leaves(tree) if is_data(x) and is_known(x)]
    return [np.asarray(x) for x in leaves if getattr(getattr(x, "dtype", 0), "kind", "O") in "iuf"]


def module(*arrays: Any) -> Any:
    """Return NumPy if the arrays are known. It compiles nothing, and keeps all the digits."""
    return np if is_known(arrays) else jnp


def _point_axes(leaf: Any, shape: tuple[int, ...]) -> tuple[int, ...] | None:
    """Return the axes of an input that run over the points, if it has them at either end."""
    if not is_data(leaf) or not 0 < len(shape) <= np.ndim(leaf):
        return None
    axes = tuple(range(leaf.ndim))
    if leaf.shape[: len(shape)] == shape:
        return axes[: len(shape)]
    return axes[-len(shape) :] if leaf.shape[-len(shape) :] == shape else None


def unmasked(inputs: Any, shape: tuple[int, ...]) -> tuple[Any, np.ndarray]:
    """Return the inputs without their masks, and which points had a masked entry."""
    masked = np.zeros(shape, bool)
    for leaf in filter(np.ma.is_masked, jax.tree.leaves(inputs)):
        # An input may have one row for several columns of y.
        rows = shape if _point_axes(leaf, shape) else shape[:1]
        if (axes := _point_axes(leaf, rows)) is None:
            raise ValueError(
                f"`x` has masked entries, but its shape {leaf.shape} does not show to which of y's "
                f"{shape} points they belong. Mask those in `y`."
            )
        flags = np.any(leaf.mask, axis=tuple(set(range(leaf.ndim)) - set(axes)))
        masked |= flags.reshape(rows + (1,) * (len(shape) - len(rows)))
    return jax.tree.map(lambda x: np.ma.getdata(x) if np.ma.is_masked(x) else x, inputs), masked


def harmless(inputs: Any, used: Any, is_finite: Callable[[Any], Any]) -> Any:
    """Return inputs in which a point that is left out, and is or makes NaN, copies a used one.

    Its NaN would otherwise reach every gradient. The other points stay, since a model may tie them
    together. `is_finite(inputs)` says at which points the model and its derivative are.
    """
    spoilt = ~used & ~is_finite(inputs)

    def mended(leaf: Any) -> Any:
        bad, good = spoilt, used
        if _point_axes(leaf, used.shape) is None and used.ndim > 1:
            good = used.reshape(len(used), -1).any(axis=1)
            bad = spoilt.reshape(len(used), -1).any(axis=1) & ~good
        if (axes := _point_axes(leaf, good.shape)) is None:
            return leaf
        xp, first = module(leaf, bad), range(len(axes))
        points = xp.moveaxis(leaf, axes, first)
        table = points.reshape(good.size, -1)
        bad = bad.reshape(-1, 1) | (~good.reshape(-1, 1) & (table != table))
        table = xp.where(bad, table[xp.argmax(good)], table)
        return xp.moveaxis(table.reshape(points.shape), first, axes)

    return jax.tree.map(mended, inputs)


def refuse(name: str, bad: Any) -> None:
    """Raise an error that names the first point with this flag, if that is known."""
    if is_known(bad) and np.any(bad):
        raise ValueError(
            f"`{name}` is NaN or infinite in {describe(np.argmax(bad), bad.shape)}. {HOW}"
        )


def describe(index: Any, shape: tuple[int, ...]) -> str:
    """Return a point's place in words, given its index in the flattened y."""
    place = tuple(map(int, np.unravel_index(index, shape or (1,))))
    return f"row {place[0]}" + f" (entry {place})" * (len(place) > 1)
