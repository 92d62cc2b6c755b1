"""How a whole solve answers to `vmap`: with its lanes in lockstep, or one after another.

Lockstep shares each operation's overhead and each read of common data. But every lane pays for as
many steps as the slowest, and together they overflow the cache. On one CPU, large lanes with data
of their own are faster in turn.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxspec._objective.cost import Cost
from jaxspec._tracing import Batch, with_vmap_rule

T = TypeVar("T")

# In the units of `Cost`, for one step of one lane.
_SHARED_OVERHEAD = 6e3  # starting the step's operations, which lanes in lockstep pay once
_READ = 0.6  # one number of data, which lanes in lockstep drive out of the cache
_SOLVER_WORK = 0.2  # for each number in the state
# Lanes in lockstep hold at most this many numbers of state, or else they run in groups.
_GROUP_BUDGET = 2**22


def in_turn_if_faster(
    solve: Callable[[list[Any]], T], cost: Cost, state_size: int
) -> Callable[[list[Any]], T]:
    """Return the solve, as `hoist` gives it, with a rule for `vmap`."""
    # A sharded batch must stay in lockstep, or its devices would wait on each other.
    if jax.device_count() > 1:
        return solve

    def rule(batch: Batch) -> T:
        # A gradient reads its data twice. Lockstep wastes about half of each lane's own work.
        own, shared = (
            2 * _READ * sum(map(np.size, part.values())) for part in (batch.own, batch.shared)
        )
        work = own / max(batch.size, 1) + cost.column + _SOLVER_WORK * state_size
        lockstep, most = jax.vmap(batch.lane), max(_GROUP_BUDGET // state_size, 1)
        on_cpu: Callable[[Any], T]
        if work > _SHARED_OVERHEAD + 2 * shared:
            on_cpu = batch.in_turn
        elif batch.size > most:
            on_cpu = functools.partial(_in_groups, lockstep, batch.size, most)
        else:
            return lockstep(batch.own)
        return jax.lax.platform_dependent(batch.own, cpu=on_cpu, default=lockstep)

    return with_vmap_rule(solve, rule)


def _in_groups(function: Callable[[Any], T], count: int, most: int, batch: Any) -> T:
    """Apply a batched function to `count` lanes, at most `most` at a time."""
    # The last group is filled up with repeats, so that one program serves all.
    groups = -(-count // most)
    lanes = np.minimum(np.arange(groups * -(-count // groups)), count - 1).reshape(groups, -1)
    result = jax.lax.map(lambda rows: function(jax.tree.map(lambda x: x[rows], batch)), lanes)
    return jax.tree.map(lambda x: x.reshape(lanes.size, *x.shape[2:])[:count], result)
