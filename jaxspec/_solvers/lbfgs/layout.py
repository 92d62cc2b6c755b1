"""The stored state, and its conversion to and from the `Iterate` that a step works on."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import block, pairs, scaling, vector
from jaxspec._linalg.lowrank import LowRank
from jaxspec._linalg.pairs import Pairs
from jaxspec._linalg.vector import Vector
from jaxspec._solvers.lbfgs import adaptive, named_rank, schedule
from jaxspec._solvers.lbfgs.adaptive import Adaptive
from jaxspec._solvers.lbfgs.budget import USUAL_PAIRS
from jaxspec._solvers.lbfgs.memory import Memory
from jaxspec._solvers.lbfgs.named_rank import Textbook
from jaxspec._solvers.lbfgs.preconditioner import Preconditioner
from jaxspec._solvers.lbfgs.prices import Plan
from jaxspec._solvers.lbfgs.schedule import RefreshSchedule
from jaxspec._solvers.lbfgs.step import Iterate
from jaxspec._solvers.method import Tally
from jaxspec._step.problem import Point, Problem


class SpectralLBFGSState(NamedTuple):
    """The state of `spectral_lbfgs`. Its fields are a stored format."""

    tally: Tally
    point: Point
    curvature: LowRank | None  # H, None at rank 0
    damping: jax.Array  # α, zero before the first step
    scale: jax.Array  # γ: the initial matrix is γ (H + αI)⁻¹
    scaling: Vector | None  # W: H and α are those of the variables x / W
    pairs: Adaptive | Pairs | None  # for textbook L-BFGS `Pairs`, or None with memory 0
    calendar: RefreshSchedule


def default(plan: Plan, point: Point, seed: Any) -> SpectralLBFGSState:
    """Return a first state with the default's memory."""
    return _first(plan.rank, point, seed, scaling.none(point.x), adaptive.init(point.x, plan.pairs))


def textbook(plan: Plan, point: Point, seed: Any) -> SpectralLBFGSState:
    """Return a first state in the frozen layout of a named rank."""
    has_scales = plan.rank > 0 and point.subgradient is None
    scales = scaling.none(point.x) if has_scales else None
    ring = pairs.init(point.x, plan.pairs) if plan.pairs else None
    return _first(plan.rank, point, seed, scales, ring)


def like(state: SpectralLBFGSState, point: Point, seed: Any) -> SpectralLBFGSState:
    """Return a first state in the layout of another."""
    rank, length = plan_of(state)
    plan = Plan(min(rank, vector.size(point.x)), length)
    return (default if isinstance(state.pairs, Adaptive) else textbook)(plan, point, seed)


def _first(rank: int, point: Point, seed: Any, scales: Any, memory: Any) -> SpectralLBFGSState:
    x, dtype = point.x, point.loss.dtype
    basis = block.identity(x, rank) if rank == vector.size(x) else block.noise(x, rank, seed)
    return SpectralLBFGSState(
        tally=Tally.start(),
        point=point,
        curvature=LowRank(jnp.zeros(rank, dtype), basis) if rank else None,
        damping=jnp.zeros((), dtype),
        scale=jnp.ones((), dtype),
        scaling=scales,
        pairs=memory,
        calendar=schedule.init(dtype),
    )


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


def plan_of(state: SpectralLBFGSState) -> Plan:
    """Return a state's sizes."""
    return Plan(preconditioner_of(state).rank, _memory_of(state).length)


def preconditioner_of(state: SpectralLBFGSState) -> Preconditioner:
    """Return the fields of a state that make its initial matrix."""
    return Preconditioner(state.curvature, state.damping, state.scale, state.scaling)


def _memory_of(state: SpectralLBFGSState) -> Memory:
    return state.pairs if isinstance(state.pairs, Adaptive) else Textbook(state.pairs)


def read(state: SpectralLBFGSState, problem: Problem) -> Iterate:
    """Return what a step works on. Its W is None if the prox allows none."""
    initial = preconditioner_of(state)
    if problem.term is not None and not problem.term.takes_steps:
        initial = initial._replace(scaling=None)
    elif problem.term is not None and state.scaling is None:
        initial = named_rank.scales_from_basis(initial)
    return Iterate(state.tally, state.point, initial, _memory_of(state), state.calendar)


def write(new: Iterate, old: SpectralLBFGSState) -> SpectralLBFGSState:
    """Undo `read`, given the state that was read."""
    initial, memory = new.initial, new.memory
    if initial.scaling is None:
        initial = initial._replace(scaling=old.scaling)
    elif old.scaling is None:
        initial = named_rank.scales_into_basis(initial)
    stored = memory if isinstance(memory, Adaptive) else memory.pairs
    return SpectralLBFGSState(new.tally, new.point, *initial, stored, new.schedule)
