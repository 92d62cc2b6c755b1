"""L-BFGS whose initial matrix is the spectral preconditioner (H + αI)⁻¹."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec import _checks
from jaxspec._linalg import block, lanes, lowrank, pairs, power, vector
from jaxspec._linalg.block import Block
from jaxspec._linalg.lowrank import LowRank
from jaxspec._linalg.pairs import Pairs
from jaxspec._linalg.vector import Vector
from jaxspec._objective.objective import Objective
from jaxspec._objective.products import Hvp
from jaxspec._solvers import budget
from jaxspec._solvers.budget import Calendar
from jaxspec._solvers.solver import Solver, State, Tally, make_solver
from jaxspec._step import composite, linesearch
from jaxspec._step import damping as damping_rules
from jaxspec._step.problem import Point, Problem, Proposal
from jaxspec._step.term import Term

# A preconditioner that improves the condition number by less than this is dropped.
_MIN_GAP = 2.0
NEG = 0.0


class SpectralLBFGSState(NamedTuple):
    """The state of `spectral_lbfgs`. Its fields are a stored format."""

    tally: Tally
    point: Point
    curvature: LowRank | None  # H, None at rank 0
    damping: jax.Array  # α, zero before the first step
    scale: jax.Array  # γ: the initial matrix is γ (H + αI)⁻¹
    pairs: Pairs | None  # None with memory 0
    calendar: Calendar


class SpectralLBFGS(NamedTuple):
    """The method and its options."""

    rank: int | None
    memory: int
    seed: Any

    def init(self, point: Point, objective: Objective | None, like: State = None) -> State:
        x, dtype, rank = point.x, point.loss.dtype, self.rank
        if rank is None and isinstance(like, SpectralLBFGSState):
            rank = 0 if like.curvature is None else len(like.curvature.values)
        elif rank is None:
            cost = None if objective is None else objective.cost(x)
            rank = budget.default_rank(vector.size(x), self.memory, cost)
        rank = min(rank, vector.size(x))
        basis = LowRank(jnp.zeros(rank, dtype), block.noise(x, rank, self.seed)) if rank else None
        return SpectralLBFGSState(
            tally=Tally.start(),
            point=point,
            curvature=basis,
            damping=jnp.zeros((), dtype),
            scale=jnp.ones((), dtype),
            pairs=pairs.init(x, self.memory) if self.memory else None,
            calendar=budget.start(dtype),
        )

    def step(self, problem: Problem, state: SpectralLBFGSState, active: jax.Array) -> State:
        origin = state.point
        # With nothing known of the curvature, the first step has unit length.
        unset = active & (state.damping == 0)
        state = state._replace(damping=jnp.where(unset, origin.grad_norm, state.damping))
        num_hvps = jnp.int32(0)
        if state.curvature is not None:
            state, num_hvps = _refresh_if_due(problem, state, self.memory, active)

        found = linesearch.search(problem, origin, _path(problem, state), active)
        failed = active & ~found.succeeded
        fallback = damping_rules.search(
            damping_rules.Adaptive(None),
            problem,
            found.point,
            _used(state.curvature),
            jnp.full(2, state.damping / state.scale),
            failed,
        )
        tally = state.tally.after_step(
            active,
            found.num_grads + fallback.num_grads,
            num_hvps,
            found.succeeded | fallback.succeeded,
            found.met_non_finite | fallback.met_non_finite,
        )
        if state.pairs is not None:
            state = state._replace(pairs=pairs.clear(state.pairs, failed))
        size = jnp.where(
            fallback.succeeded, state.damping / state.scale / fallback.damping, found.size
        )
        state = _learn(state, fallback.point, size, found.succeeded | fallback.succeeded)
        return state._replace(tally=tally, point=fallback.point)

    def answers(self, state: SpectralLBFGSState) -> tuple[Point, ...]:
        return (state.point,)


def _used(curvature: LowRank | None) -> LowRank | None:
    return curvature


def _precondition(state: SpectralLBFGSState, rhs: Vector) -> Vector:
    """Return (H + αI)⁻¹ rhs, at no cost for H while that is zero."""
    plain = functools.partial(lowrank.solve, None, state.damping, rhs)
    if state.curvature is None:
        return plain()
    used = jnp.max(state.curvature.values) > 0
    return jax.lax.cond(
        lanes.any_lane(used),
        lambda: lanes.select(used, lowrank.solve(state.curvature, state.damping, rhs), plain()),
        plain,
    )


def _refresh_if_due(
    problem: Problem, state: SpectralLBFGSState, memory: int, active: jax.Array
) -> tuple[SpectralLBFGSState, jax.Array]:
    """Return the state with new curvature if that is worth its cost, and the products used."""
    assert state.curvature is not None
    x, count, rank = state.point.x, state.tally.count, len(state.curvature.values)
    price = budget.refresh_cost(problem.objective.cost(x), vector.size(x), rank, memory)
    due, calendar = budget.consult(state.calendar, count, state.point.grad_norm, price)
    due = active & (due | (state.tally.failures == 1))

    def refresh(old: tuple[LowRank, jax.Array]) -> tuple[LowRank, jax.Array]:
        (values, vectors), negative = power.nystrom(problem.objective.hessian(x), old[0].vectors)
        top, eps = jnp.max(values), float(jnp.finfo(values.dtype).eps)
        exact = block.spans_all(vectors) and problem.term is None
        # The rest of the spectrum is taken to lie at the smallest eigenvalue found.
        damping = jnp.maximum(jnp.min(values), top * (eps if exact else eps**0.75))
        damping = jnp.maximum(damping, NEG * negative)
        values = jnp.where(top > _MIN_GAP * damping, jnp.maximum(values - damping, 0), 0)
        return LowRank(values, vectors), jnp.where(damping > 0, damping, old[1] / state.scale)

    curvature, damping = lanes.when(due, refresh, (state.curvature, state.damping))
    calendar = budget.postpone(calendar, count, due & (jnp.max(curvature.values) == 0))
    state = state._replace(
        curvature=curvature,
        damping=damping,
        scale=jnp.where(due, 1, state.scale),
        # Old pairs were measured at other points, and would overrule the fresh curvature.
        pairs=None if state.pairs is None else pairs.clear(state.pairs, due),
        calendar=lanes.select(active, calendar, state.calendar),
    )
    return state, rank * due.astype(jnp.int32)


def _path(
    problem: Problem, state: SpectralLBFGSState
) -> Callable[[jax.Array, jax.Array], Proposal]:
    """Return the step as a function of its size t: that of the metric B / t."""
    point, term = state.point, problem.term
    if term is None:

        def initial(rhs: Vector) -> Vector:
            return vector.scale(state.scale, _precondition(state, rhs))

        if state.pairs is None:
            direction = initial(point.gradient)
        else:
            direction = pairs.solve(state.pairs, initial, point.gradient)
        return lambda size, _: Proposal(vector.add_scaled(point.x, -size, direction))

    damping, parts = state.damping / state.scale, []
    if state.curvature is not None:
        parts.append(
            lowrank.factors(state.curvature._replace(values=state.curvature.values / state.scale))
        )

    def apply(vectors: Block) -> Block:
        inside = [block.combine(block.dot(vectors, part), part) for part in parts]
        return functools.reduce(vector.add, inside, vector.scale(damping, vectors))

    if state.pairs is not None:
        parts += pairs.corrections(state.pairs, apply)
    factors = block.concatenate(*parts) if parts else None
    return lambda size, active: composite.solve(
        term,
        point,
        vector.scale(jax.lax.rsqrt(size), factors),
        damping / size,
        active,
        negative=0 if state.pairs is None else len(state.pairs.products),
        slack=0.02,
        max_steps=20,
    )


def _learn(
    state: SpectralLBFGSState, new: Point, size: jax.Array, moved: jax.Array
) -> SpectralLBFGSState:
    """Return the state with the pair of the step to `new`, and the scale that it suggests."""
    change = vector.sub(new.gradient, state.point.gradient)
    # Scaling both by about 1/|y| changes nothing but keeps yᵀy in range, whatever f's scale.
    unit = 1 / (new.grad_norm + state.point.grad_norm)
    change, step = vector.scale(unit, change), vector.scale(unit, vector.sub(new.x, state.point.x))
    product = vector.dot(step, change)
    scale = product / vector.dot(change, _precondition(state, change))
    curved = moved & (product > 0) & (scale > 0) & jnp.isfinite(scale + 1 / product)
    return state._replace(
        pairs=None
        if state.pairs is None
        else pairs.push(state.pairs, step, change, product, curved),
        scale=jnp.where(curved, scale, jnp.where(moved, 2 * size * state.scale, state.scale)),
    )


def make_method(rank: int | None, memory: int, seed: Any) -> SpectralLBFGS:
    """Return the method if its options are valid."""
    rank = None if rank is None else _checks.static_count("rank", rank)
    return SpectralLBFGS(rank, _checks.static_count("memory", memory), _checks.seed(seed))


def spectral_lbfgs(
    fun: Callable[..., Any],
    rank: int | None = None,
    *,
    memory: int = 10,
    prox: Term | None = None,
    seed: int = 0,
    has_aux: bool = False,
    hvp: Hvp = "auto",
    chunk_size: int | None = None,
) -> Solver:
    """Return L-BFGS with (H + αI)⁻¹ as its initial matrix: the fast solver, which `minimize` uses.

    H is refreshed by one block Hessian product whenever progress is slow for what a refresh costs,
    and is dropped while the top of the spectrum is flat. When the line search fails, the step is
    the paper's, with `rules.adaptive()`.

    Args:
        fun: The objective, `fun(params, *args)`.
        rank: τ. Zero is plain L-BFGS. None chooses up to 128 from the size of the params and of
            the objective's computation, and keeps the basis within 2²⁶ numbers.
        memory: How many pairs L-BFGS keeps.
        prox: A term ψ from `jaxspec.prox`, to minimise f + ψ.
        seed: Chooses the random start of the basis.
        has_aux: Whether `fun` returns `(loss, aux)`.
        hvp: How to multiply by the Hessian, as in `spectral_gd`.
        chunk_size: Multiply at most so many vectors at once, as in `spectral_gd`.
    """
    return make_solver(make_method(rank, memory, seed), fun, prox, has_aux, hvp, chunk_size)
