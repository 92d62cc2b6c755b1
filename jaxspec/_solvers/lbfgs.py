"""A quasi-Newton method whose initial matrix is the spectral preconditioner (H + αI)⁻¹."""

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
from jaxspec._solvers import adaptive, budget, paths, refresh, secant, spare
from jaxspec._solvers.adaptive import Adaptive
from jaxspec._solvers.budget import Calendar, Plan
from jaxspec._solvers.memory import Dense, Memory, ShortPairs
from jaxspec._solvers.preconditioner import Preconditioner
from jaxspec._solvers.secant import Secant
from jaxspec._solvers.solver import Solver, State, Tally, make_solver
from jaxspec._step import linesearch
from jaxspec._step.problem import Point, Problem
from jaxspec._step.term import Term

# H is dropped if it claims this many times the curvature that a step then finds.
_REFUTED = 10.0


class SpectralLBFGSState(NamedTuple):
    """The state of `spectral_lbfgs`. Its fields are a stored format."""

    tally: Tally
    point: Point
    curvature: LowRank | None  # H, None at rank 0
    damping: jax.Array  # α, zero before the first step
    scale: jax.Array  # γ: the initial matrix is γ (H + αI)⁻¹
    scaling: Vector | None  # W: H and α are those of the variables x / W; None if never used
    pairs: Adaptive | Pairs | None  # `Pairs` if the rank was named, and None with memory 0
    calendar: Calendar


def _memory(state: SpectralLBFGSState) -> Memory:
    return state.pairs.memory if isinstance(state.pairs, Adaptive) else ShortPairs(state.pairs)


def _with_memory(state: SpectralLBFGSState, memory: Any) -> SpectralLBFGSState:
    if isinstance(state.pairs, Adaptive):
        return state._replace(pairs=state.pairs._replace(memory=memory))
    return state._replace(pairs=memory.pairs)


def _preconditioner(state: SpectralLBFGSState) -> Preconditioner:
    return Preconditioner(state.curvature, state.damping, state.scale, state.scaling)


def plan_of(state: SpectralLBFGSState) -> Plan:
    """Return a state's sizes."""
    memory, rank = _memory(state), 0 if state.curvature is None else len(state.curvature.values)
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
        if old:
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
            # With a prox, W has another place: see `spare`.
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
            calendar=budget.start(dtype),
        )

    def step(self, problem: Problem, state: SpectralLBFGSState, active: jax.Array) -> State:
        if problem.term is None or problem.term.takes_steps == (state.scaling is not None):
            return _step(problem, state, active, in_spare=False)
        # Either the prox allows no W, or the state has no field for it.
        scales = None
        if problem.term.takes_steps and state.curvature is not None:
            scales = spare.read(state.curvature.vectors)
        new = _step(problem, state._replace(scaling=scales), active, in_spare=scales is not None)
        return new._replace(scaling=state.scaling)

    def answers(self, state: SpectralLBFGSState) -> tuple[Point, ...]:
        return (state.point,)


def _step(
    problem: Problem, state: SpectralLBFGSState, active: jax.Array, in_spare: bool
) -> SpectralLBFGSState:
    origin, one = state.point, jnp.ones_like(state.scale)
    # With nothing known of the curvature, the first step has unit length. A failed step
    # shows that what is known is wrong, as it is at the foot of a steep wall.
    unset = active & ((state.damping == 0) | (state.tally.failures == 1))
    damping, scale = lanes.select(unset, (origin.grad_norm, one), (state.damping, state.scale))
    state = state._replace(damping=damping, scale=scale)
    if state.curvature is not None:
        state = _refresh_if_due(problem, state, active, in_spare)

    start, memory = _preconditioner(state), _memory(state)
    if in_spare and start.curvature is not None:
        start = start._replace(curvature=spare.others(start.curvature))
    first = state.pairs.first_size if isinstance(state.pairs, Adaptive) else one
    if problem.term is None:
        quasi_newton, known = memory.solve(start, origin.gradient)
        path = paths.smooth(origin, start, vector.scale(first, quasi_newton))
    else:
        known, path = 0 * one, paths.proximal(problem.term, origin, start, memory.pairs, first)
    # Where even fresh curvature fails, the gradient is mostly rounding error, and may be less
    # at a neighbouring point.
    wander = state.tally.failures == 2
    found = linesearch.search(problem, origin, path, start.damping / start.scale, active, wander)

    seen = secant.measure(origin, found, start, first, known)
    memory, scale = memory.learn(start, seen)
    bolder = jnp.where(found.succeeded, 2 * found.size * start.scale, start.scale)
    state = _with_memory(state, memory)._replace(
        tally=state.tally.after_step(
            active, found.num_grads, 0, found.succeeded, found.met_non_finite
        ),
        point=found.point,
        scale=jnp.where(seen.sound, scale, bolder),
    )
    if not isinstance(state.pairs, Adaptive):
        return state
    return _adapt(state, state.pairs, start, seen, failed=active & ~found.succeeded)


def _refresh_if_due(
    problem: Problem, state: SpectralLBFGSState, active: jax.Array, in_spare: bool
) -> SpectralLBFGSState:
    """Return the state with new curvature if that is worth its cost."""
    (tally, point), plan, memory = state[:2], plan_of(state), _memory(state)
    size, failed = vector.size(point.x), tally.failures == 1
    prices = budget.prices(problem.objective.cost(point.x), size, plan, problem.term is not None)
    due, calendar = budget.consult(state.calendar, tally.count, point.grad_norm, prices)
    if isinstance(memory, Dense):
        # Later on, the matrix knows more than would replace it.
        due &= (tally.count <= 2 * plan.rank) | (state.calendar.previous == 0)
    due, is_adaptive = active & (due | failed), isinstance(state.pairs, Adaptive)
    rescale = None if is_adaptive else refresh.from_pairs_or_probes(memory.pairs, tally)

    def run(carry: tuple[Preconditioner, jax.Array]) -> tuple[Preconditioner, jax.Array]:
        old, num_hvps = carry
        old = spare.erase(old, tally.count) if in_spare else old
        new, count = refresh.run(problem, point, old, failed, rescale, prices.worthwhile_gap)
        # Eigenvectors have no derivative where eigenvalues meet, and a minimum does not need one.
        new = jax.lax.stop_gradient(new)
        return spare.write(new) if in_spare else new, num_hvps + count

    old = _preconditioner(state)
    new, num_hvps = lanes.when(due, run, (old, tally.num_hvps))
    calendar = lanes.select(active, calendar, state.calendar)
    state = state._replace(
        tally=tally._replace(num_hvps=num_hvps),
        calendar=budget.postpone(calendar, tally.count, due & ~new.has_curvature),
        **new._asdict(),
    )
    exact = plan.rank == size
    changed = due & new.has_curvature if is_adaptive and not exact else due
    if isinstance(state.pairs, Adaptive):
        learnt = adaptive.change_rival(state.pairs, old.has_curvature, new.has_curvature)
        learnt = learnt._replace(log_size=jnp.where(changed, 0, learnt.log_size))
        state = state._replace(pairs=learnt)
    return _with_memory(state, memory.restart(changed, exact))


def _adapt(
    state: SpectralLBFGSState, old: Adaptive, used: Preconditioner, seen: Secant, failed: jax.Array
) -> SpectralLBFGSState:
    """Learn the first size and the scales from a step, and undo a refresh that it refutes."""
    new, start = adaptive.learn_size(old, seen), _preconditioner(state)
    if plan_of(state).rank == vector.size(seen.step):
        # The whole Hessian brings its own scales, and its step is best left at its own size.
        newton = start.has_curvature
        new = new._replace(log_size=jnp.where(newton, 0, new.log_size))
        scale = jnp.where(newton & seen.sound, seen.scale, start.scale)
        return state._replace(pairs=new, scale=scale)
    if start.curvature is not None:
        # H is a part of the Hessian, so it can hardly have more curvature along a step. If it
        # has, it is out of date, and holds the run back in those directions.
        refuted = seen.sound & (used.claimed_curvature(seen.step) > _REFUTED * seen.product)
        new = new._replace(memory=new.memory.restart(refuted, exact=False))
        start = start.without_curvature(refuted)
        new = adaptive.change_rival(new, used.has_curvature, start.has_curvature)
        state = state._replace(calendar=budget.postpone(state.calendar, state.tally.count, refuted))
    if start.scaling is not None:
        new, start = adaptive.learn_scales(new, start, seen, state.point, failed)
    return state._replace(pairs=new, **start._asdict())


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
