"""Which leaves of a call are traced, and what kind of trace encloses it."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core


def as_new(leaf: Any) -> Any:
    """Return a NumPy array as a new object.

    JAX remembers its conversion of an array to another dtype, and would miss a change in place.
    """
    return leaf.view() if type(leaf) is np.ndarray else leaf


def is_data(leaf: Any) -> bool:
    """Return whether a leaf is an array or a float."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSU"
    return isinstance(leaf, float | complex | jax.Array)


def split_data(tree: Any) -> tuple[list[Any], Callable[[Sequence[Any]], Any]]:
    """Return the leaves that are data, and a function that puts others in their places."""
    leaves, treedef = jax.tree.flatten(tree)
    others = [None if is_data(leaf) else leaf for leaf in leaves]

    def rebuild(data: Sequence[Any]) -> Any:
        new = iter(data)
        return jax.tree.unflatten(
            treedef, [next(new) if other is None else other for other in others]
        )

    return [as_new(leaf) for leaf in leaves if is_data(leaf)], rebuild


def jax_arrays(tree: Any) -> list[jax.Array]:
    """Return the leaves that are JAX arrays."""
    return [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]


def may_be_sharded(tree: Any) -> bool:
    """Return whether there are several devices: here, or in the mesh that an export is for."""
    meshes = [jax.typeof(array).sharding.mesh for array in jax_arrays(tree)]
    meshes.append(jax.sharding.get_abstract_mesh())
    return jax.device_count() > 1 or any(mesh.size > 1 for mesh in meshes)


def _transformations() -> list[Any]:
    """Return the traces around this call."""
    trace, traces = core.find_top_trace(()), []
    while trace is not None and type(trace).__name__ != "EvalTrace":
        traces.append(trace)
        trace = getattr(trace, "parent_trace", None)
    return traces


def is_transformed() -> bool:
    """Return whether any transformation encloses this call."""
    return bool(_transformations())


def lane_counts() -> tuple[Any, ...]:
    """Return the size of each `vmap` around this call."""
    return tuple(t.axis_data.size for t in _transformations() if type(t).__name__ == "BatchTrace")


def derivatives_around() -> int:
    """Return at most how many derivatives will be taken of this call."""
    return len(_transformations()) - len(lane_counts())


def is_staging() -> bool:
    """Return whether operations are being recorded, as under `jit` or `scan`, and not run."""
    return is_transformed() and isinstance(jax.device_put(np.int32(0)), jax.core.Tracer)
