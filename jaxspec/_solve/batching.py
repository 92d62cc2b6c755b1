"""How a whole solve answers to `vmap`: on a CPU, with a few lanes in lockstep at a time.

Lanes in lockstep share each operation's overhead and each read of common data, but all of them wait
for the slowest, in every loop. So a group is only as wide as that sharing pays for. It then takes a
step in about twice the time of one lane, which is all that a slow lane can cost. Large lanes with
data of their own share too little, and go one after another.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxspec._linalg.vector import Vector
from jaxspec._problem import cost
from jaxspec._problem.problem import Problem
from jaxspec._tracing import Batch, hoist, may_be_sharded, with_vmap_rule

T = TypeVar("T")

# In the units of `Cost`, for one step.
_SHARED_OVERHEAD = 6e3  # starting the step's operations, which lanes in lockstep pay once
_READ = 1.2  # one number of data, which a gradient reads twice, from beyond the cache
_LANE_OVERHEAD = 600.0  # a lane's scalars and its share of the small factorizations
_CONSTRAINED_OVERHEAD = 50.0  # the same with constraints, which bring more to share and no factors
_SOLVER_WORK = 0.2  # for each number in the state
_DUAL_WORK = 3e4  # a factorization for each lane, inside loops that are nested three deep


def lane_work(problem: Problem, x: Vector, state_size: int) -> float:
    """Return what each lane adds to a step in lockstep, apart from reading its inputs."""
    overhead = _LANE_OVERHEAD if problem.constraints is None else _CONSTRAINED_OVERHEAD
    solver = overhead + _SOLVER_WORK * state_size + _DUAL_WORK * problem.needs_dual
    return solver + problem.objective.cost(x).column


def in_groups(solve: Callable[..., T], work: float) -> Callable[..., T]:
    """Return the solve, as `hoist` gives it, with a rule for `vmap`."""
    if jax.device_count() > 1:
        return solve

    def rule(batch: Batch) -> T:
        # A sharded batch must stay in lockstep, or its devices would wait on each other. So must
        # one whose size is left open for an export. An empty one has nothing to group.
        if may_be_sharded(batch.own) or jax.export.is_symbolic_dim(batch.size) or batch.size == 0:
            return jax.vmap(batch.lane)(batch.own)
        own, shared = (
            sum(cost.size(np.shape(leaf)) for leaf in part.values())
            for part in (batch.own, batch.shared)
        )
        width = 1 + int((_SHARED_OVERHEAD + _READ * shared) / (work + _READ * own / batch.size))

        def run() -> T:
            lockstep = jax.vmap(batch.lane)
            if batch.size <= width:
                return lockstep(batch.own)
            on_cpu = functools.partial(_map_groups, batch, width)
            return jax.lax.platform_dependent(batch.own, cpu=on_cpu, default=lockstep)

        # To an outer `vmap`, this whole batch is one lane.
        pure, constants = hoist(run)
        return in_groups(pure, work * batch.size)(constants)

    return with_vmap_rule(solve, rule)


def _map_groups(batch: Batch, width: int, own: Any) -> Any:
    """Run the lanes at most `width` at a time."""
    if width == 1:
        return jax.lax.map(batch.lane, own)
    # The last group is filled up with repeats, so that one program serves all.
    count, groups = batch.size, -(-batch.size // width)
    lanes = np.minimum(np.arange(groups * -(-count // groups)), count - 1).reshape(groups, -1)
    result = jax.lax.map(
        lambda rows: jax.vmap(batch.lane)(jax.tree.map(lambda x: x[rows], own)), lanes
    )
    return jax.tree.map(lambda x: x.reshape(lanes.size, *x.shape[2:])[:count], result)
