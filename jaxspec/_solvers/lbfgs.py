"""L-BFGS whose initial matrix is the spectral preconditioner (H + αI)⁻¹."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec import _checks
from jaxspec._linalg import block, lanes, lowrank, pairs, power, scaling, vector
from jaxspec._linalg.block import Block
from jaxspec._linalg.lowrank import LowRank
from jaxspec._linalg.pairs import Pairs
from jaxspec._linalg.vector import Vector
from jaxspec._objective.objective import Objective
from jaxspec._objective.products import Hvp
from jaxspec._solvers import budget, spare
from jaxspec._solvers.budget import Calendar
from jaxspec._solvers.solver import Solver, State, Tally, make_solver
from jaxspec._step import composite, linesearch
from jaxspec._step.composite import Factors
from jaxspec._step.problem import Point, Problem, Proposal
from jaxspec._step.term import Proximal, Term

# The error allowed in a composite quasi-Newton step, as a share of |F′|.
_SLACK = 0.02
# A line search that ends below this size, or above 1, shows that the pairs are out of date.
_TRUSTED_SIZE = 0.3
# After so many steps the scales are measured by products, and used if the typical coordinate
# has this many times the unit of the stiffest. A few soft ones are more likely flat for now than in
# other units.
_LONG_RUN = 100
_WIDE = {"float64": 1e3, "float32": 1e2}


class SpectralLBFGSState(NamedTuple):
    """The state of `spectral_lbfgs`. Its fields are a stored format."""

    tally: Tally
    point: Point
    curvature: LowRank | None  # H, None at rank 0
    damping: jax.Array  # α, zero before the first step
    scale: jax.Array  # γ: the initial matrix is γ (H + αI)⁻¹
    scaling: Vector | None  # W: H and α are those of the variables x / W; None if never used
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
        start = (
            block.identity(x, rank) if rank == vector.size(x) else block.noise(x, rank, self.seed)
        )
        return SpectralLBFGSState(
            tally=Tally.start(),
            point=point,
            curvature=LowRank(jnp.zeros(rank, dtype), start) if rank else None,
            damping=jnp.zeros((), dtype),
            scale=jnp.ones((), dtype),
            # With a prox, W has another place: see `spare`.
            scaling=scaling.none(x) if rank and point.subgradient is None else None,
            pairs=pairs.init(x, self.memory) if self.memory else None,
            calendar=budget.start(dtype),
        )

    def step(self, problem: Problem, state: SpectralLBFGSState, active: jax.Array) -> State:
        origin, has_scaling = state.point, state.scaling is not None
        if state.curvature is not None and _uses_spare(problem):
            state = state._replace(scaling=spare.read(state.curvature.vectors))
        # With nothing known of the curvature, the first step has unit length. A failed step
        # shows that what is known is wrong, as it is at the foot of a steep wall.
        unset = active & ((state.damping == 0) | (state.tally.failures == 1))
        fresh = origin.grad_norm, jnp.ones_like(state.scale)
        damping, scale = lanes.select(unset, fresh, (state.damping, state.scale))
        state = state._replace(damping=damping, scale=scale)
        if state.curvature is not None:
            state = _refresh_if_due(problem, state, self.memory, active)
        curvature, scales = state.curvature, state.scaling if has_scaling else None
        if curvature is not None and _uses_spare(problem):
            state = state._replace(curvature=spare.others(curvature))

        path = _smooth_path(state) if problem.term is None else _composite_path(problem.term, state)
        # Where even fresh curvature fails, the gradient is mostly rounding error, and may be less
        # at a neighbouring point.
        wander, damping = state.tally.failures == 2, state.damping / state.scale
        found = linesearch.search(problem, origin, path, damping, active, wander)
        tally = state.tally.after_step(
            active, found.num_grads, 0, found.succeeded, found.met_non_finite
        )
        return _learn(state, found)._replace(
            tally=tally, point=found.point, curvature=curvature, scaling=scales
        )

    def answers(self, state: SpectralLBFGSState) -> tuple[Point, ...]:
        return (state.point,)


def _uses_spare(problem: Problem) -> bool:
    """Return whether the state keeps W in its basis."""
    return problem.term is not None and problem.term.takes_steps


def _solve(
    state: SpectralLBFGSState, curvature: LowRank | None, damping: jax.Array, rhs: Vector
) -> Vector:
    """Return W (H + αI)⁻¹ W rhs."""
    inner = lowrank.solve(curvature, damping, scaling.apply(state.scaling, rhs))
    return scaling.apply(state.scaling, inner)


def _precondition(state: SpectralLBFGSState, rhs: Vector) -> Vector:
    """Apply the initial matrix but for γ, at no cost for H while that is zero."""
    plain = functools.partial(_solve, state, None, state.damping, rhs)
    if state.curvature is None:
        return plain()
    used = state.curvature.values[0] > 0
    return jax.lax.cond(
        lanes.any_lane(used),
        lambda: lanes.select(used, _solve(state, state.curvature, state.damping, rhs), plain()),
        plain,
    )


def _measure(problem: Problem, state: SpectralLBFGSState) -> tuple[LowRank, Vector | None, Any]:
    """Return a model of the Hessian in the variables x / W, then W, and the products made."""
    assert state.curvature is not None
    x, vectors, old = state.point.x, state.curvature.vectors, state.scaling
    product, count = problem.objective.hessian(x), block.length(vectors)
    if old is None:
        return power.nystrom(product, vectors), None, count

    # After a failed step the other choice gets its turn. So no solve stalls before it has tried
    # both a scaling and the paper's own step.
    failed = state.tally.failures > 0
    allowed = ~failed | (vector.largest(old) == 1)

    def chosen(scales: Vector) -> Vector:
        # Powers of two change no digit of x, so an entry on a bound stays on it.
        scales = scales if problem.term is None else scaling.nearest_powers_of_two(scales)
        return lanes.select(allowed, scales, scaling.none(scales))

    if block.spans_all(vectors):
        axes = block.identity(x, count)
        matrix = block.dot(axes, product(axes))
        scales = chosen(scaling.from_matrix(matrix))
        model = power.absolute(scales[:, None] * matrix * scales, axes)
        return model, block.combine(scales, axes), count

    # Pairs are free, but show only a few decades. A run that is long or failing pays for probes.
    scales = scaling.none(x) if state.pairs is None else scaling.from_pairs(state.pairs)
    probe = allowed & (failed | (state.tally.count >= _LONG_RUN))
    measured, probes = scaling.equilibrate(product, old, probe)
    measured = scaling.at_least_one(measured)
    scales = chosen(
        lanes.select(
            probe & (scaling.typical(measured) > _WIDE[vector.dtype(x).name]), measured, scales
        )
    )
    if _uses_spare(problem):
        vectors = spare.erase(vectors, state.tally.count)
    rescale = functools.partial(scaling.apply, scales)
    return (
        power.nystrom(lambda rows: rescale(product(rescale(rows))), vectors),
        scales,
        count + probes,
    )


def _refresh_if_due(
    problem: Problem, state: SpectralLBFGSState, memory: int, active: jax.Array
) -> SpectralLBFGSState:
    """Return the state with new curvature if that is worth its cost."""
    assert state.curvature is not None
    x, count, rank = state.point.x, state.tally.count, len(state.curvature.values)
    cost, has_prox = problem.objective.cost(x), problem.term is not None
    prices = budget.prices(cost, vector.size(x), rank, memory, has_prox)
    due, calendar = budget.consult(state.calendar, count, state.point.grad_norm, prices.refresh)
    due = active & (due | (state.tally.failures == 1))

    def refresh(old: SpectralLBFGSState) -> SpectralLBFGSState:
        (values, vectors), scales, num_hvps = _measure(problem, old)
        top, eps = values[0], float(jnp.finfo(values.dtype).eps)
        exact = block.spans_all(vectors) and problem.term is None
        # The rest of the spectrum is taken to lie at the smallest eigenvalue found.
        damping = jnp.maximum(values[-1], top * (eps if exact else eps**0.75))
        # ψ has a slope where f is flat. Too small an α there makes the step's dual hard.
        longest = linesearch.LONGEST if problem.term is None else 100
        slope = vector.norm(scaling.apply(scales, old.point.slope))
        extent = 1 + vector.norm(x if scales is None else vector.divide(x, scales))
        least = jnp.where((top > 0) | has_prox, slope / (longest * extent), 0)
        damping = jnp.maximum(damping, least)
        useful = top > prices.worthwhile_gap * damping
        scales = lanes.select(damping > 0, scales, old.scaling)
        if _uses_spare(problem):
            vectors = spare.write(vectors, scales)
        return old._replace(
            tally=old.tally._replace(num_hvps=old.tally.num_hvps + num_hvps),
            curvature=LowRank(jnp.where(useful, jnp.maximum(values - damping, 0), 0), vectors),
            damping=jnp.where(damping > 0, damping, old.damping / old.scale),
            scale=jnp.ones_like(old.scale),
            scaling=scales,
            # Old pairs were measured at other points, and would overrule the fresh curvature.
            pairs=None if old.pairs is None else pairs.clear(old.pairs),
            calendar=budget.postpone(old.calendar, count, ~useful),
        )

    state = state._replace(calendar=lanes.select(active, calendar, state.calendar))
    return lanes.when(due, refresh, state)


def _smooth_path(state: SpectralLBFGSState) -> linesearch.Path:
    x, gradient = state.point.x, state.point.gradient

    def initial(rhs: Vector) -> Vector:
        return vector.scale(state.scale, _precondition(state, rhs))

    quasi_newton = (
        initial(gradient) if state.pairs is None else pairs.solve(state.pairs, initial, gradient)
    )

    def path(size: jax.Array, safeguarded: jax.Array, active: jax.Array) -> Proposal:
        def plain() -> Vector:
            return vector.add_scaled(x, -size, quasi_newton)

        def either() -> Vector:
            step = _solve(state, state.curvature, state.damping / (state.scale * size), gradient)
            return lanes.select(safeguarded, vector.sub(x, step), plain())

        return Proposal(jax.lax.cond(lanes.any_lane(safeguarded & active), either, plain))

    return path


def _composite_path(term: Proximal, state: SpectralLBFGSState) -> linesearch.Path:
    """Return the composite step in the metric B / size, with B the Hessian estimate of L-BFGS."""
    damping, curvature = state.damping / state.scale, state.curvature
    spectral = None if curvature is None else composite.factors_of(curvature)
    factors = spectral if state.pairs is None else _with_pairs(state, state.pairs, spectral)

    def path(size: jax.Array, safeguarded: jax.Array, active: jax.Array) -> Proposal:
        scaled = factors
        if factors is not None:
            of_h = jnp.arange(len(factors.weights)) < (
                0 if curvature is None else len(curvature.values)
            )
            scales = jax.lax.rsqrt(jnp.where(of_h, state.scale * size, size))
            scales = jnp.where(safeguarded, of_h.astype(size.dtype), scales)
            scaled = factors._replace(weights=scales * factors.weights)
        slack = jnp.where(safeguarded, 0, _SLACK)
        return composite.solve(
            term, state.point, scaled, damping / size, active, slack, state.scaling
        )

    return path


def _with_pairs(state: SpectralLBFGSState, memory: Pairs, spectral: Factors | None) -> Factors:
    """Return the factors of H, followed by those of the pairs' corrections to the metric."""

    def initial(vectors: Block) -> Block:
        images = vector.scale(state.damping / state.scale, vectors)
        if state.curvature is None:
            return images
        values, basis = state.curvature

        def add_curvature(images: Block) -> Block:
            inside = block.dot(vectors, basis) * (values / state.scale)
            return vector.add(images, block.combine(inside, basis))

        return lanes.when(values[0] > 0, add_curvature, images)

    if state.scaling is not None:
        steps = jax.tree.map(jnp.divide, memory.steps, state.scaling)
        memory = memory._replace(steps=steps, changes=scaling.apply(state.scaling, memory.changes))
    rows, count = block.concatenate(*pairs.corrections(memory, initial)), len(memory.products)
    norms = jnp.sqrt(jax.vmap(vector.dot)(rows, rows))
    own = rows, jnp.ones_like(norms), norms
    if spectral is None:
        return Factors(*own, negative=count)
    joined = Factors(*block.concatenate(spectral[:3], own))
    return joined._replace(negative=count, optional=len(spectral.weights))


def _learn(state: SpectralLBFGSState, found: linesearch.Search) -> SpectralLBFGSState:
    """Return the state with the pair of the step just found, and the scale that it suggests."""
    old, new = state.point, found.point
    # Scaling both by about 1/|y| changes nothing but keeps yᵀy in range, whatever f's scale.
    unit = 1 / (new.grad_norm + old.grad_norm)
    step = vector.scale(unit, vector.sub(new.x, old.x))
    change = vector.scale(unit, vector.sub(new.gradient, old.gradient))
    product, stretch = vector.dots((step, change), (change, _precondition(state, change)))
    scale = product / stretch
    curved = found.succeeded & (product > 0) & (scale > 0) & jnp.isfinite(scale + 1 / product)
    if state.pairs is not None:
        # Pairs that misjudged the step this badly describe a region left behind.
        misled = found.safeguarded | (found.size > 1) | (found.size < _TRUSTED_SIZE)
        kept = pairs.clear(state.pairs, misled)
        state = state._replace(pairs=pairs.push(kept, step, change, product, curved))
    bolder = jnp.where(found.succeeded, 2 * found.size * state.scale, state.scale)
    return state._replace(scale=jnp.where(curved, scale, bolder))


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
    and is dropped while the top of the spectrum is flat. A refresh also rescales
    params whose units differ widely. When the line search fails, the step is the paper's, with
    `rules.adaptive()`.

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
