"""How a whole solve answers to `vmap`: with its lanes in lockstep, or one after another.

Lockstep shares each operation's overhead and each read of common data. But every lane pays for as
many steps as the slowest, and together they overflow the cache. On one CPU, large lanes with data
of their own are faster in turn.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxspec._objective.cost import Cost
from jaxspec._tracing import must_stay_visible

T = TypeVar("T")

# In the units of `Cost`, for one step of one lane.
_SHARED_OVERHEAD = 6e3
_READ = 0.6  # one number of data, which lanes in lockstep drive out of the cache
_SOLVER_WORK = 0.2  # for each number in the state
# Lanes in lockstep hold at most this many numbers of state, or else they run in groups.
_GROUP_BUDGET = 2**22


def in_turn_if_faster(
    solve: Callable[[list[Any]], T], cost: Cost, state_size: int
) -> Callable[[list[Any]], T]:
    """Return the solve, as `hoist` gives it, with a rule for `vmap`."""
    # A sharded batch must stay in lockstep, or its devices would wait on each other.
    if jax.device_count() > 1 or must_stay_visible(solve):
        return solve
    wrapped = jax.custom_batching.custom_vmap(solve)

    @wrapped.def_vmap
    def rule(count: int, batched: list[list[bool]], arrays: list[Any]) -> tuple[T, Any]:
        own = {i: array for i, array in enumerate(arrays) if batched[0][i]}

        def lane(own: dict[int, Any]) -> list[Any]:
            return [own.get(i, array) for i, array in enumerate(arrays)]

        # A gradient reads its data twice. Lockstep wastes about half of each lane's own work.
        reads = [2 * _READ * np.size(array) for array in arrays]
        work = sum(reads[i] for i in own) / max(count, 1) + cost.column + _SOLVER_WORK * state_size
        shared = sum(read for i, read in enumerate(reads) if i not in own)
        together, most = jax.vmap(lambda own: solve(lane(own))), _GROUP_BUDGET // state_size

        def on_cpu(own: dict[int, Any]) -> T:
            if work > _SHARED_OVERHEAD + 2 * shared:
                return jax.lax.map(lambda own: wrapped(lane(own)), own)
            return _in_groups(together, own, count, max(most, 1))

        if work <= _SHARED_OVERHEAD + 2 * shared and count <= most:
            result = together(own)
        else:
            result = jax.lax.platform_dependent(own, cpu=on_cpu, default=together)
        return result, jax.tree.map(lambda _: True, result)

    return wrapped


def _in_groups(function: Callable[[Any], T], batch: Any, count: int, most: int) -> T:
    """Apply a batched function to at most so many lanes at a time."""
    if count <= most:
        return function(batch)
    # The last group is filled up with repeats, so that one program serves all.
    groups = -(-count // most)
    lanes = np.minimum(np.arange(groups * -(-count // groups)), count - 1).reshape(groups, -1)
    result = jax.lax.map(lambda rows: function(jax.tree.map(lambda x: x[rows], batch)), lanes)
    return jax.tree.map(lambda x: x.reshape(lanes.size, *x.shape[2:])[:count], result)
