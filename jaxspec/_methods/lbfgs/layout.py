"""The stored state, and its conversion to and from the `Iterate` that a step works on.

A named rank has a frozen layout with no room for `Habits`, and with a prox none for W either. But
the last vector of the basis is spare, since α is at least its eigenvalue, so a W other than I takes
its place. It cannot be mistaken for a unit vector: no entry is below 1, and one is above.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import block, lanes, scaling, vector
from jaxspec._linalg.balance import Balance
from jaxspec._linalg.block import Block
from jaxspec._linalg.lowrank import LowRank
from jaxspec._linalg.pairs import Pairs
from jaxspec._linalg.vector import Vector
from jaxspec._methods.lbfgs import learning, schedule
from jaxspec._methods.lbfgs.budget import USUAL_PAIRS
from jaxspec._methods.lbfgs.learning import Habits
from jaxspec._methods.lbfgs.metric import Dense, Metric, empty_memory
from jaxspec._methods.lbfgs.prices import Plan
from jaxspec._methods.lbfgs.schedule import RefreshSchedule
from jaxspec._methods.lbfgs.step import Iterate
from jaxspec._methods.method import Tally
from jaxspec._problem.problem import Point


class LongPairs(NamedTuple):
    """The default's pairs. Its field is a stored format."""

    pairs: Pairs


class Adaptive(NamedTuple):
    """The default's memory and its `Habits`. Its fields are a stored format."""

    memory: LongPairs | Dense
    balance: Balance
    scaled: jax.Array
    log_size: jax.Array


class SpectralLBFGSState(NamedTuple):
    """The state of `spectral_lbfgs`. Its fields are a stored format."""

    tally: Tally
    point: Point
    curvature: LowRank | None  # H, None at rank 0
    damping: jax.Array  # α, zero before the first step
    scale: jax.Array  # γ: the initial matrix is γ W (H + αI)⁻¹ W
    scaling: Vector | None  # W
    pairs: Adaptive | Pairs | None  # for textbook L-BFGS `Pairs`, or None with memory 0
    calendar: RefreshSchedule


def first(plan: Plan, point: Point, seed: Any, *, textbook: bool) -> Iterate:
    """Return the iterate before the first step."""
    x, rank, zero = point.x, plan.rank, jnp.zeros((), point.loss.dtype)
    basis = block.identity(x, rank) if rank == vector.size(x) else block.noise(x, rank, seed)
    curvature = LowRank(jnp.zeros(rank, zero.dtype), basis) if rank else None
    metric = Metric(curvature, zero, zero + 1, scaling.none(x), empty_memory(x, plan.pairs))
    habits = None if textbook or plan.pairs == 0 else learning.first_habits(x)
    return Iterate(Tally.start(), point, metric, habits, schedule.init(zero.dtype))


def is_kept(state: Any, rank: int | None, memory: Any, size: int) -> bool:
    """Return whether a solver with these options goes on in a state's layout, for n = size."""
    if not isinstance(state, SpectralLBFGSState):
        return False
    plan = plan_of(state)
    if not isinstance(state.pairs, Adaptive):
        # Formats 1 and 2 gave this layout to the default too.
        return rank is None and memory in (None, "auto", plan.pairs)
    # Programs may spell out a rank and a memory that were once the defaults.
    same_rank = rank is None or min(rank, size) in (min(plan.rank, size), size)
    return same_rank and memory in (None, "auto", USUAL_PAIRS, plan.pairs)


def _metric_of(state: SpectralLBFGSState) -> Metric:
    memory = state.pairs.memory if isinstance(state.pairs, Adaptive) else state.pairs
    memory = memory.pairs if isinstance(memory, LongPairs) else memory
    return Metric(state.curvature, state.damping, state.scale, state.scaling, memory)


def plan_of(state: SpectralLBFGSState) -> Plan:
    """Return a state's sizes."""
    metric = _metric_of(state)
    return Plan(metric.rank, metric.length)


def unpack(state: SpectralLBFGSState, like: Vector | None = None) -> Iterate:
    """Return what a step works on. A state without its point needs another vector, `like` that."""
    metric, curvature = _metric_of(state), state.curvature
    if state.scaling is None and curvature is None:
        metric = metric._replace(scales=scaling.none(state.point.x if like is None else like))
    elif state.scaling is None and curvature is not None:
        last = block.take(curvature.vectors, -1)
        hidden = _is_scales(last)
        metric = metric._replace(
            curvature=curvature._replace(vectors=lanes.when(hidden, _complete, curvature.vectors)),
            scales=lanes.select(hidden, last, scaling.none(last)),
        )
    habits = None
    if isinstance(state.pairs, Adaptive):
        habits = Habits(state.pairs.balance, state.pairs.scaled, state.pairs.log_size)
    return Iterate(state.tally, state.point, metric, habits, state.calendar)


def pack(iterate: Iterate) -> SpectralLBFGSState:
    """Undo `unpack`."""
    tally, point, (curvature, damping, scale, scales, memory), habits, reviews = iterate
    kept: Any = memory
    if habits is not None:
        kept = Adaptive(memory if isinstance(memory, Dense) else LongPairs(kept), *habits)
    elif curvature is None:
        scales = None
    elif point.subgradient is not None:
        last = lanes.select(_is_scales(scales), scales, block.take(curvature.vectors, -1))
        curvature = curvature._replace(vectors=block.with_last(curvature.vectors, last))
        scales = None
    return SpectralLBFGSState(tally, point, curvature, damping, scale, scales, kept, reviews)


def _is_scales(last: Vector) -> jax.Array:
    # The margin is for a unit vector of one entry, which may be rounded up.
    return (vector.least(last) >= 1) & (vector.largest(last) > 1 + 8 * vector.eps(last))


def _complete(basis: Block) -> Block:
    """Replace the last vector by one that is orthogonal to the rest."""
    spare = block.probe(block.take(basis, -1), 0)
    for _ in range(2):  # The second pass takes out the rounding error of the first.
        inside = block.dot(basis, spare).at[-1].set(0)
        spare = vector.sub(spare, block.combine(inside, basis))
    return block.with_last(basis, vector.scale(1 / vector.norm(spare), spare))
