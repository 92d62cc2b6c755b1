"""The curves along which `spectral_lbfgs` searches: a line, or its image under a prox."""

import jax
import jax.numpy as jnp

from jaxspec._linalg import block, lanes, pairs, scaling, vector
from jaxspec._linalg.block import Block
from jaxspec._linalg.pairs import Pairs
from jaxspec._linalg.vector import Vector
from jaxspec._solvers.preconditioner import Preconditioner
from jaxspec._step import composite
from jaxspec._step.composite import Factors
from jaxspec._step.linesearch import Path
from jaxspec._step.problem import Point, Proposal
from jaxspec._step.term import Proximal

# The error allowed in a composite quasi-Newton step, as a share of |F′|. The metric is itself only
# an estimate, so a more exact step gains nothing.
_SLACK = 0.02


def smooth(origin: Point, initial: Preconditioner, quasi_newton: Vector) -> Path:
    """Return the path x − size · quasi_newton, with the paper's step as its safeguard."""

    def path(size: jax.Array, safeguarded: jax.Array, active: jax.Array) -> Proposal:
        def plain() -> Vector:
            return vector.add_scaled(origin.x, -size, quasi_newton)

        def either() -> Vector:
            step = initial.damped(initial.damping / (initial.scale * size), origin.gradient)
            return lanes.select(safeguarded, vector.sub(origin.x, step), plain())

        if initial.curvature is None:
            return Proposal(either())
        return Proposal(lanes.branch(safeguarded & active, either, plain))

    return path


def proximal(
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
