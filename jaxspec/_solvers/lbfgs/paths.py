"""The curves along which `spectral_lbfgs` searches: a line, bent by bounds or by any other prox."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from jaxspec._linalg import block, lanes, pairs, scaling, vector
from jaxspec._linalg.block import Block
from jaxspec._linalg.pairs import Pairs
from jaxspec._linalg.vector import Map, Vector
from jaxspec._objective.cost import Cost
from jaxspec._solvers.lbfgs import prices
from jaxspec._solvers.lbfgs.memory import Memory
from jaxspec._solvers.lbfgs.preconditioner import Preconditioner
from jaxspec._step import composite, projected, separable
from jaxspec._step.composite import Factors
from jaxspec._step.linesearch import Path
from jaxspec._step.problem import Point, Problem, Proposal, no_prox_acted
from jaxspec._step.separable import Separable
from jaxspec._step.term import Proximal

# The error allowed in a composite quasi-Newton step, as a share of |F′|. The metric is itself only
# an estimate, so a more exact step gains nothing.
_SLACK = 0.02
# With M, in a step within bounds. It usually needs under ten, and an inexact one is still feasible.
_MAX_PRODUCTS = 30


def choose(
    problem: Problem, origin: Point, initial: Preconditioner, memory: Memory
) -> tuple[Path, jax.Array]:
    """Return the path of a step, and the part of gᵀMg that is known to come from the memory."""
    if problem.term is None:
        return _line(origin.x, origin.gradient, initial, memory)
    if problem.term.separable is not None:
        cost = problem.objective.cost(origin.x)
        return _within_bounds(problem.term.separable, cost, origin, initial, memory)
    path = _through_dual(problem.term, origin, initial, memory.pairs, memory.first_size)
    return path, jnp.zeros_like(initial.scale)


def _line(
    x: Vector, slope: Vector, initial: Preconditioner, memory: Memory
) -> tuple[Path, jax.Array]:
    """Return the path x − size · M slope, with the paper's step as its safeguard."""
    quasi_newton, from_pairs = memory.solve(initial, slope)
    quasi_newton = vector.scale(memory.first_size, quasi_newton)

    def path(size: jax.Array, safeguarded: jax.Array, active: jax.Array) -> Proposal:
        def plain() -> Vector:
            return vector.add_scaled(x, -size, quasi_newton)

        def either() -> Vector:
            step = initial.damped(initial.damping / (initial.scale * size), slope)
            return lanes.select(safeguarded, vector.sub(x, step), plain())

        if initial.curvature is None:
            return Proposal(either())
        return Proposal(lanes.branch(safeguarded & active, either, plain))

    return path, from_pairs


def _within_bounds(
    term: Separable, cost: Cost, origin: Point, initial: Preconditioner, memory: Memory
) -> tuple[Path, jax.Array]:
    """Return the same path, bent where it would cross a bound. The safeguard is only clipped."""
    x, gradient, piece = origin.x, origin.gradient, term.piece(origin.x, origin.gradient)
    slope = vector.add(gradient, separable.least_subgradient(term, x, gradient))
    steps, from_pairs = _line(vector.zeros_like(x), slope, initial, memory)
    # H is stiff, and a clip across it would spoil the step. Without H the pairs soon learn the
    # entries that are left to move, so the products may cost only as much as another step.
    affordable = prices.products_per_step(cost, vector.size(x), memory.length)
    max_products = jnp.where(initial.has_curvature, _MAX_PRODUCTS, min(affordable, _MAX_PRODUCTS))

    def path(size: jax.Array, safeguarded: jax.Array, active: jax.Array) -> Proposal:
        metric = functools.partial(_metric, initial, memory, size * memory.first_size, slope)
        step = steps(size, safeguarded, active).x
        limit = jnp.where(active & ~safeguarded, max_products, 0)
        return Proposal(projected.solve(metric, x, gradient, piece, step, limit), piece.slope)

    # Under H the forces end far from where they start, and the memory's part with them.
    return path, jnp.where(initial.has_curvature & ~no_prox_acted(origin), 0, from_pairs)


def _metric(
    initial: Preconditioner, memory: Memory, multiple: jax.Array, slope: Vector
) -> projected.Metric:
    """Return a multiple of M, for a step down this slope."""

    def project(clip: Map, step: Vector, forces: Vector, active: jax.Array) -> tuple[Any, ...]:
        assert initial.curvature is not None
        scales = scaling.none(step) if initial.scaling is None else initial.scaling
        # In the variables x / W, M₀ is length · (I + UᵀU)⁻¹.
        length = multiple * initial.scale / initial.damping
        metric = composite.Metric(composite.factors_of(initial.curvature), initial.damping, scales)
        error = _SLACK * length * vector.norm(vector.multiply(scales, slope))
        z, found = metric.before_prox(clip, step, length, forces, error, active)
        diagonal = vector.scale(length, vector.multiply(scales, scales))
        return clip(z), vector.divide(vector.sub(z, clip(z)), diagonal), found

    return projected.Metric(
        multiply=lambda forces: vector.scale(multiple, memory.solve(initial, forces)[0]),
        diagonal=vector.scale(multiple, memory.diagonal(initial, slope)),
        stiffness=lambda step: initial.claimed_curvature(step) / multiple,
        project=None if initial.curvature is None else project,
        has_curvature=initial.has_curvature,
    )


def _through_dual(
    term: Proximal,
    origin: Point,
    initial: Preconditioner,
    ring: Pairs | None,
    first_size: jax.Array,
) -> Path:
    """Return the composite step in the metric B / (first_size · size), B being L-BFGS's Hessian."""
    damping, curvature = initial.damping / initial.scale, initial.curvature
    spectral = None if curvature is None else composite.factors_of(curvature)
    factors = spectral if ring is None else _with_pairs(initial, ring, spectral)

    def path(size: jax.Array, safeguarded: jax.Array, active: jax.Array) -> Proposal:
        scaled, size = factors, jnp.where(safeguarded, size, first_size * size)
        if factors is not None:
            # The path divides the whole metric by the size. The paper's step divides α alone, and
            # leaves out the pairs.
            of_h = jnp.arange(len(factors.weights)) < (
                0 if curvature is None else len(curvature.values)
            )
            scales = jax.lax.rsqrt(jnp.where(of_h, initial.scale * size, size))
            scales = jnp.where(safeguarded, of_h.astype(size.dtype), scales)
            scaled = factors._replace(weights=scales * factors.weights)
        slack = jnp.where(safeguarded, 0, _SLACK)
        return composite.solve(term, origin, scaled, damping / size, active, slack, initial.scaling)

    return path


def _with_pairs(initial: Preconditioner, ring: Pairs, spectral: Factors | None) -> Factors:
    """Return the factors of H, followed by those of the pairs' corrections to the metric."""

    def initial_hessian(vectors: Block) -> Block:
        images = vector.scale(initial.damping / initial.scale, vectors)
        if initial.curvature is None:
            return images
        values, basis = initial.curvature

        def add_curvature(images: Block) -> Block:
            inside = block.dot(vectors, basis) * (values / initial.scale)
            return vector.add(images, block.combine(inside, basis))

        return lanes.when(initial.has_curvature, add_curvature, images)

    if initial.scaling is not None:
        steps = jax.tree.map(jnp.divide, ring.steps, initial.scaling)
        ring = ring._replace(steps=steps, changes=scaling.apply(initial.scaling, ring.changes))
    rows, count = block.concatenate(*pairs.corrections(ring, initial_hessian)), len(ring.products)
    norms = jnp.sqrt(jax.vmap(vector.dot)(rows, rows))
    own = rows, jnp.ones_like(norms), norms
    if spectral is None:
        return Factors(*own, negative=count)
    joined = Factors(*block.concatenate(spectral[:3], own))
    return joined._replace(negative=count, optional=len(spectral.weights))
