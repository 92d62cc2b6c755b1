"""The stored state of the quasi-Newton method, to and from the `Iterate` that its steps work on.

Every other method stores what it works on. A named rank has a frozen layout, which with a prox has
no room for W. But no step reads the last vector of such a basis, so a W other than I takes its
place. It cannot be mistaken for a unit vector: no entry is below 1, and one is above.
"""

from typing import Any, NamedTuple

import jax

from jaxspec._linalg import block, lanes, scaling, vector
from jaxspec._linalg.balance import Balance
from jaxspec._linalg.block import Block
from jaxspec._linalg.lowrank import LowRank
from jaxspec._linalg.pairs import Pairs
from jaxspec._linalg.vector import Vector
from jaxspec._methods.augmented import Augmented, AugmentedState
from jaxspec._methods.gauss_newton.cheapest import StagedState
from jaxspec._methods.lbfgs import SpectralLBFGS
from jaxspec._methods.lbfgs.budget import USUAL_PAIRS
from jaxspec._methods.lbfgs.learning import Adaptation
from jaxspec._methods.lbfgs.metric import Dense, Metric
from jaxspec._methods.lbfgs.schedule import RefreshSchedule
from jaxspec._methods.lbfgs.step import Iterate
from jaxspec._methods.method import Method, State, Tally
from jaxspec._problem.problem import Point


class LongPairs(NamedTuple):
    """The default's pairs. Its field is a stored format."""

    pairs: Pairs


class Adaptive(NamedTuple):
    """The default's memory and its `Adaptation`. Its fields are a stored format."""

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


def first(method: Method, point: Point, like: State) -> State:
    """Return a method's first stored state: in the layout of another, if its options allow that."""
    if like is not None:
        like = jax.eval_shape(unpack, like._replace(point=point))
    return pack(method.init(point, None, _usable(method, like, vector.size(point.x))))


def _usable(method: Method, like: State, size: int) -> State:
    """Return a working state with None for any part whose layout the method's options rule out."""
    if isinstance(method, Augmented) and isinstance(like, AugmentedState):
        return like._replace(inner=_usable(method.inner, like.inner, size))
    if isinstance(method, SpectralLBFGS) and not _goes_on_in(method, like, size):
        return None
    return like


def _goes_on_in(method: SpectralLBFGS, like: State, size: int) -> bool:
    """Return whether a method goes on in a state's layout, for n = size."""
    if not isinstance(like, Iterate):
        return False
    rank, memory, plan = method.rank, method.memory, like.metric.plan
    if like.adaptation is None:  # Formats 1 and 2 gave this layout to the default too.
        return rank is None and memory in (None, "auto", plan.pairs)
    # Programs may spell out a rank and a memory that were once the defaults.
    same_rank = rank is None or min(rank, size) in (min(plan.rank, size), size)
    return same_rank and memory in (None, "auto", USUAL_PAIRS, plan.pairs)


def unpack(state: State) -> State:
    """Return what a method works on."""
    if isinstance(state, StagedState):
        early = unpack(state.early._replace(point=state.point))
        return state._replace(early=early._replace(point=None))
    if isinstance(state, AugmentedState):
        return state._replace(inner=unpack(state.inner))
    if not isinstance(state, SpectralLBFGSState):
        return state
    curvature, scales, adaptation = state.curvature, state.scaling, None
    memory: Any = state.pairs
    if scales is None and curvature is None:
        scales = scaling.none(state.point.x)
    elif scales is None and curvature is not None:
        last = block.take(curvature.vectors, -1)
        hidden = _is_scales(last)
        curvature = curvature._replace(vectors=lanes.when(hidden, _complete, curvature.vectors))
        scales = lanes.select(hidden, last, scaling.none(last))
    if isinstance(memory, Adaptive):
        adaptation = Adaptation(memory.balance, memory.scaled, memory.log_size)
        memory = memory.memory.pairs if isinstance(memory.memory, LongPairs) else memory.memory
    metric = Metric(curvature, state.damping, state.scale, scales, memory)
    return Iterate(state.tally, state.point, metric, adaptation, state.calendar)


def pack(state: State) -> State:
    """Undo `unpack`."""
    if isinstance(state, StagedState):
        early = pack(state.early._replace(point=state.point))
        return state._replace(early=early._replace(point=None))
    if isinstance(state, AugmentedState):
        return state._replace(inner=pack(state.inner))
    if not isinstance(state, Iterate):
        return state
    tally, point, (curvature, damping, scale, scales, memory), adaptation, schedule = state
    kept: Any = memory
    if adaptation is not None:
        kept = Adaptive(memory if isinstance(memory, Dense) else LongPairs(kept), *adaptation)
    elif curvature is None:
        scales = None
    elif point.subgradient is not None:
        last = lanes.select(_is_scales(scales), scales, block.take(curvature.vectors, -1))
        curvature = curvature._replace(vectors=block.with_last(curvature.vectors, last))
        scales = None
    return SpectralLBFGSState(tally, point, curvature, damping, scale, scales, kept, schedule)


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
