"""A quasi-Newton method whose initial matrix is the spectral preconditioner (H + αI)⁻¹.

A step refreshes H if the `schedule` says so, has the `memory` turn the gradient into a direction,
searches along that, and learns from the new pair. A named rank runs textbook L-BFGS on top of H.
Otherwise `budget` chooses the sizes, and the state is `Adaptive`: it also learns W and a step size.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec import _checks
from jaxspec._linalg import block, lanes, pairs, scaling, vector
from jaxspec._linalg.lowrank import LowRank
from jaxspec._linalg.pairs import Pairs
from jaxspec._linalg.vector import Vector
from jaxspec._objective.products import Hvp
from jaxspec._solvers import adaptive, budget, paths, refresh, scales_in_basis, schedule, secant
from jaxspec._solvers.adaptive import Adaptive
from jaxspec._solvers.memory import Dense, Memory, ShortPairs
from jaxspec._solvers.method import State, Tally
from jaxspec._solvers.preconditioner import Preconditioner
from jaxspec._solvers.prices import Plan
from jaxspec._solvers.schedule import RefreshSchedule
from jaxspec._solvers.secant import Secant
from jaxspec._solvers.solver import Solver, make_solver
from jaxspec._step import linesearch
from jaxspec._step.problem import Point, Problem
from jaxspec._step.term import Term

# H is dropped if it claims this many times the curvature that a step then finds. A small excess
# is usual, and the pairs mend it.
_STALE_CURVATURE = 10.0


class SpectralLBFGSState(NamedTuple):
    """The state of `spectral_lbfgs`. Its fields are a stored format."""

    tally: Tally
    point: Point
    curvature: LowRank | None  # H, None at rank 0
    damping: jax.Array  # α, zero before the first step
    scale: jax.Array  # γ: the initial matrix is γ (H + αI)⁻¹
    scaling: Vector | None  # W: H and α are those of the variables x / W; None if never used
    pairs: Adaptive | Pairs | None  # `Pairs` if the rank was named, and None with memory 0
    calendar: RefreshSchedule


def _memory_of(state: SpectralLBFGSState) -> Memory:
    return state.pairs.memory if isinstance(state.pairs, Adaptive) else ShortPairs(state.pairs)


def _with_memory(state: SpectralLBFGSState, memory: Any) -> SpectralLBFGSState:
    if isinstance(state.pairs, Adaptive):
        return state._replace(pairs=state.pairs._replace(memory=memory))
    return state._replace(pairs=memory.pairs)


def _preconditioner_of(state: SpectralLBFGSState) -> Preconditioner:
    return Preconditioner(state.curvature, state.damping, state.scale, state.scaling)


def plan_of(state: SpectralLBFGSState) -> Plan:
    """Return a state's sizes."""
    memory, rank = _memory_of(state), 0 if state.curvature is None else len(state.curvature.values)
    if isinstance(memory, Dense):
        return Plan(rank, None)
    return Plan(rank, 0 if memory.pairs is None else len(memory.pairs.products))


class SpectralLBFGS(NamedTuple):
    """The method and its options."""

    rank: int | None
    memory: int | None
    seed: Any

    def _plan(self, point: Point, problem: Problem | None, like: State) -> tuple[Plan, bool]:
        """Return the state's sizes, and whether it is `Adaptive`."""
        size, old = vector.size(point.x), isinstance(like, SpectralLBFGSState)
        length = budget.USUAL_PAIRS if self.memory is None else self.memory
        if old and isinstance(like.pairs, Adaptive):
            # Programs may spell out a rank and a memory that were once the defaults.
            plan, rank = plan_of(like), min(self.rank or 0, size)
            same_rank = self.rank is None or rank in (plan.rank, size)
            if same_rank and length in (budget.USUAL_PAIRS, plan.pairs):
                return plan, True
        if self.rank is not None:
            return Plan(self.rank, length), False
        if old:  # A default state of an earlier format keeps its layout.
            plan = plan_of(like)
            return plan if self.memory is None else plan._replace(pairs=length), False
        cost = None if problem is None else problem.objective.cost(point.x)
        wants_products = problem is not None and problem.objective.names_product
        has_prox = point.subgradient is not None
        plan = budget.default_plan(size, self.memory, cost, has_prox, wants_products)
        return plan, plan.pairs != 0

    def init(self, point: Point, problem: Problem | None, like: State = None) -> State:
        x, dtype, size = point.x, point.loss.dtype, vector.size(point.x)
        (rank, length), is_adaptive = self._plan(point, problem, like)
        rank = min(rank, size)
        basis = block.identity(x, rank) if rank == size else block.noise(x, rank, self.seed)
        memory: Adaptive | Pairs | None
        if is_adaptive:
            memory, scaled = adaptive.init(x, length), True
        else:
            # With a prox, W has another place: see `scales_in_basis`.
            scaled = rank > 0 and point.subgradient is None
            memory = pairs.init(x, length) if length else None
        return SpectralLBFGSState(
            tally=Tally.start(),
            point=point,
            curvature=LowRank(jnp.zeros(rank, dtype), basis) if rank else None,
            damping=jnp.zeros((), dtype),
            scale=jnp.ones((), dtype),
            scaling=scaling.none(x) if scaled else None,
            pairs=memory,
            calendar=schedule.init(dtype),
        )

    def step(self, problem: Problem, state: SpectralLBFGSState, active: jax.Array) -> State:
        if problem.term is None or problem.term.takes_steps == (state.scaling is not None):
            return _step(problem, state, active, in_basis=False)
        # Either the prox allows no W, or the state has no field for it.
        scales = None
        if problem.term.takes_steps and state.curvature is not None:
            scales = scales_in_basis.read(state.curvature.vectors)
        new = _step(problem, state._replace(scaling=scales), active, in_basis=scales is not None)
        return new._replace(scaling=state.scaling)

    def answers(self, state: SpectralLBFGSState) -> tuple[Point, ...]:
        return (state.point,)


def _step(
    problem: Problem, state: SpectralLBFGSState, active: jax.Array, in_basis: bool
) -> SpectralLBFGSState:
    """Take a step. `in_basis` says that the stored state keeps W in its basis."""
    origin, one = state.point, jnp.ones_like(state.scale)
    # With nothing known of the curvature, the first step has unit length. A failed step
    # shows that what is known is wrong, as it is at the foot of a steep wall.
    unset = active & ((state.damping == 0) | (state.tally.failures == 1))
    damping, scale = lanes.select(unset, (origin.grad_norm, one), (state.damping, state.scale))
    state = state._replace(damping=damping, scale=scale)
    if state.curvature is not None:
        state = _refresh_if_due(problem, state, active, in_basis)

    initial, memory = _preconditioner_of(state), _memory_of(state)
    if in_basis and initial.curvature is not None:
        initial = initial._replace(curvature=scales_in_basis.without_scales(initial.curvature))
    first_size = state.pairs.first_size if isinstance(state.pairs, Adaptive) else one
    if problem.term is None:
        quasi_newton, from_pairs = memory.solve(initial, origin.gradient)
        path = paths.smooth(origin, initial, vector.scale(first_size, quasi_newton))
    else:
        from_pairs = 0 * one
        path = paths.proximal(problem.term, origin, initial, memory.pairs, first_size)
    # Where even fresh curvature fails, the gradient is mostly rounding error, and may be less
    # at a neighbouring point.
    accept_equal_value = state.tally.failures == 2
    found = linesearch.search(
        problem, origin, path, initial.damping / initial.scale, active, accept_equal_value
    )

    pair = secant.measure(origin, found, initial, first_size, from_pairs)
    memory, scale = memory.learn(initial, pair)
    # A step with no positive curvature gives no γ, so the next one tries twice as far.
    doubled = jnp.where(found.succeeded, 2 * found.size * initial.scale, initial.scale)
    state = _with_memory(state, memory)._replace(
        tally=state.tally.after_step(
            active, found.num_grads, 0, found.succeeded, found.met_non_finite
        ),
        point=found.point,
        scale=jnp.where(pair.valid, scale, doubled),
    )
    if not isinstance(state.pairs, Adaptive):
        return state
    return _adapt(state, state.pairs, initial, pair, failed=active & ~found.succeeded)


def _refresh_if_due(
    problem: Problem, state: SpectralLBFGSState, active: jax.Array, in_basis: bool
) -> SpectralLBFGSState:
    """Return the state with new curvature if that is worth its cost."""
    (tally, point), plan, memory = state[:2], plan_of(state), _memory_of(state)
    size, failed = vector.size(point.x), tally.failures == 1
    policy = schedule.policy(problem.objective.cost(point.x), size, plan, problem.term is not None)
    due, calendar = schedule.refresh_is_due(state.calendar, tally.count, point.grad_norm, policy)
    if isinstance(memory, Dense):
        # A refresh replaces the matrix, which after twice the rank in steps knows more than it.
        due &= (tally.count <= 2 * plan.rank) | (state.calendar.previous == 0)
    due, is_adaptive = active & (due | failed), isinstance(state.pairs, Adaptive)
    rescale = None if is_adaptive else refresh.from_pairs_or_probes(memory.pairs, tally)

    def run(carry: tuple[Preconditioner, jax.Array]) -> tuple[Preconditioner, jax.Array]:
        old, num_hvps = carry
        old = scales_in_basis.erase(old, tally.count) if in_basis else old
        new, count = refresh.run(problem, point, old, failed, rescale, policy.least_gap)
        # Eigenvectors have no derivative where eigenvalues meet, and a minimum does not need one.
        new = jax.lax.stop_gradient(new)
        return scales_in_basis.write(new) if in_basis else new, num_hvps + count

    old = _preconditioner_of(state)
    new, num_hvps = lanes.when(due, run, (old, tally.num_hvps))
    calendar = lanes.select(active, calendar, state.calendar)
    state = state._replace(
        tally=tally._replace(num_hvps=num_hvps),
        calendar=schedule.postpone(calendar, tally.count, due & ~new.has_curvature),
        **new._asdict(),
    )
    # The default's memory outlives a refresh that found nothing. Textbook pairs do not.
    full_rank = plan.rank == size
    changed = due & new.has_curvature if is_adaptive and not full_rank else due
    if isinstance(state.pairs, Adaptive):
        learnt = adaptive.change_baseline(state.pairs, old.has_curvature, new.has_curvature)
        state = state._replace(pairs=learnt)
    return _with_memory(state, memory.restart(changed, full_rank))


def _adapt(
    state: SpectralLBFGSState, old: Adaptive, used: Preconditioner, pair: Secant, failed: jax.Array
) -> SpectralLBFGSState:
    """Learn the first size and the scales from a step, and drop an H that it shows to be stale."""
    new, initial = adaptive.learn_size(old, pair), _preconditioner_of(state)
    if plan_of(state).rank == vector.size(pair.step):
        # The whole Hessian brings its own scales, and its step is best left at its own size.
        newton = initial.has_curvature
        new = new._replace(log_size=jnp.where(newton, 0, new.log_size))
        scale = jnp.where(newton & pair.valid, pair.scale, initial.scale)
        return state._replace(pairs=new, scale=scale)
    if initial.curvature is not None:
        # H is a part of the Hessian, so it can hardly have more curvature along a step. If it
        # has, it is out of date, and holds the run back in those directions.
        stale = pair.valid & (used.claimed_curvature(pair.step) > _STALE_CURVATURE * pair.product)
        new = new._replace(memory=new.memory.restart(stale, full_rank=False))
        initial = initial.without_curvature(stale)
        new = adaptive.change_baseline(new, used.has_curvature, initial.has_curvature)
        state = state._replace(calendar=schedule.postpone(state.calendar, state.tally.count, stale))
    if initial.scaling is not None:
        new, initial = adaptive.learn_scales(new, initial, pair, state.point, failed)
    return state._replace(pairs=new, **initial._asdict())


def make_method(rank: int | None, memory: int | None, seed: Any) -> SpectralLBFGS:
    """Return the method if its options are valid."""
    rank = None if rank is None else _checks.static_count("rank", rank)
    memory = None if memory is None else _checks.static_count("memory", memory)
    return SpectralLBFGS(rank, memory, _checks.seed(seed))


def spectral_lbfgs(
    fun: Callable[..., Any],
    rank: int | None = None,
    *,
    memory: int | None = None,
    prox: Term | None = None,
    seed: int = 0,
    has_aux: bool = False,
    hvp: Hvp = "auto",
    chunk_size: int | None = None,
) -> Solver:
    """Return a quasi-Newton method that starts from (H + αI)⁻¹: the solver that `minimize` uses.

    It keeps as much curvature as pays beside a gradient: a dense matrix, up to 200 pairs, or 10.
    H is refreshed by one block Hessian product whenever progress is slow for what that costs, and
    is dropped while the top of the spectrum is flat. Params whose units differ widely are
    rescaled. When the line search fails, the step is the paper's, with `rules.adaptive()`.

    Args:
        fun: The objective, `fun(params, *args)`.
        rank: τ. None chooses up to 128 from the size of the params and the objective's cost, or 0
            where Hessian products would not pay, and keeps the basis within 2²⁶ numbers. A number
            fixes the state's layout for good, and runs textbook L-BFGS on top of H.
        memory: How many pairs to keep. None is 10 with a named rank. Otherwise it chooses by
            price, and keeps a matrix or any more than 10 pairs within 2²² numbers.
        prox: A term ψ from `jaxspec.prox`, to minimise f + ψ.
        seed: Chooses the random start of the basis.
        has_aux: Whether `fun` returns `(loss, aux)`.
        hvp: How to multiply by the Hessian, as in `spectral_gd`.
        chunk_size: Multiply at most so many vectors at once, as in `spectral_gd`.
    """
    return make_solver(make_method(rank, memory, seed), fun, prox, has_aux, hvp, chunk_size)
