"""The values behind the tracers of an eager `vmap` or `grad`, for Python that needs them now."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def on_each_lane(ask: Callable[..., np.bool_], *arrays: Any) -> Any:
    """Return `ask(*arrays)` for the values of each lane. No `jit` may enclose this."""
    if not any(isinstance(array, jax.core.Tracer) for array in arrays):
        return ask(*arrays)
    # Each transformation hands its rule the arrays that it wraps. The body itself never runs.
    over_lanes = jax.custom_batching.custom_vmap(lambda *arrays: jnp.array(False))

    @over_lanes.def_vmap
    def in_turn(size: int, batched: list[bool], *arrays: Any) -> tuple[jax.Array, bool]:
        pairs = list(zip(map(_indexable, arrays), batched, strict=True))
        rows = ([x[i] if has_lanes else x for x, has_lanes in pairs] for i in range(size))
        return jnp.array([on_each_lane(ask, *row) for row in rows], bool), True

    opened = jax.custom_jvp(lambda *arrays: over_lanes(*arrays))
    no_tangent = np.zeros((), jax.dtypes.float0)
    opened.defjvp(lambda arrays, _: (on_each_lane(ask, *arrays), no_tangent))
    return opened(*arrays)


def _indexable(array: Any) -> Any:
    is_key = jnp.issubdtype(array.dtype, jax.dtypes.prng_key)
    return array if is_key or isinstance(array, jax.core.Tracer) else np.asarray(array)
