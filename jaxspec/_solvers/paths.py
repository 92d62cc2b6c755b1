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

# The error allowed in a composite quasi-Newton step, as a share of |F′|.
_SLACK = 0.02


def smooth(origin: Point, start: Preconditioner, quasi_newton: Vector) -> Path:
    """Return the path x − size · quasi_newton."""

    def path(size: jax.Array, safeguarded: jax.Array, active: jax.Array) -> Proposal:
        def plain() -> Vector:
            return vector.add_scaled(origin.x, -size, quasi_newton)

        def either() -> Vector:
            step = start.damped(start.damping / (start.scale * size), origin.gradient)
            return lanes.select(safeguarded, vector.sub(origin.x, step), plain())

        if start.curvature is None:
            return Proposal(either())
        return Proposal(lanes.branch(safeguarded & active, either, plain))

    return path


def proximal(
    term: Proximal, origin: Point, start: Preconditioner, ring: Pairs | None, unit: jax.Array
) -> Path:
    """Return the composite step in the metric B / (unit · size), B being L-BFGS's Hessian."""
    damping, curvature = start.damping / start.scale, start.curvature
    spectral = None if curvature is None else composite.factors_of(curvature)
    factors = spectral if ring is None else _with_pairs(start, ring, spectral)

    def path(size: jax.Array, safeguarded: jax.Array, active: jax.Array) -> Proposal:
        scaled, size = factors, jnp.where(safeguarded, size, unit * size)
        if factors is not None:
            of_h = jnp.arange(len(factors.weights)) < (
                0 if curvature is None else len(curvature.values)
            )
            scales = jax.lax.rsqrt(jnp.where(of_h, start.scale * size, size))
            scales = jnp.where(safeguarded, of_h.astype(size.dtype), scales)
            scaled = factors._replace(weights=scales * factors.weights)
        slack = jnp.where(safeguarded, 0, _SLACK)
        return composite.solve(term, origin, scaled, damping / size, active, slack, start.scaling)

    return path


def _with_pairs(start: Preconditioner, ring: Pairs, spectral: Factors | None) -> Factors:
    """Return the factors of H, followed by those of the pairs' corrections to the metric."""

    def initial(vectors: Block) -> Block:
        images = vector.scale(start.damping / start.scale, vectors)
        if start.curvature is None:
            return images
        values, basis = start.curvature

        def add_curvature(images: Block) -> Block:
            inside = block.dot(vectors, basis) * (values / start.scale)
            return vector.add(images, block.combine(inside, basis))

        return lanes.when(start.has_curvature, add_curvature, images)

    if start.scaling is not None:
        steps = jax.tree.map(jnp.divide, ring.steps, start.scaling)
        ring = ring._replace(steps=steps, changes=scaling.apply(start.scaling, ring.changes))
    rows, count = block.concatenate(*pairs.corrections(ring, initial)), len(ring.products)
    norms = jnp.sqrt(jax.vmap(vector.dot)(rows, rows))
    own = rows, jnp.ones_like(norms), norms
    if spectral is None:
        return Factors(*own, negative=count)
    joined = Factors(*block.concatenate(spectral[:3], own))
    return joined._replace(negative=count, optional=len(spectral.weights))
