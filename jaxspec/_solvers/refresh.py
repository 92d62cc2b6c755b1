"""A refresh: one block of Hessian products, made into a new preconditioner."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp

from jaxspec._linalg import block, lanes, nystrom, scaling, vector
from jaxspec._linalg.block import Block, Operator
from jaxspec._linalg.lowrank import LowRank
from jaxspec._linalg.pairs import Pairs
from jaxspec._linalg.vector import Vector
from jaxspec._solvers.method import Tally
from jaxspec._solvers.preconditioner import Preconditioner
from jaxspec._step import linesearch
from jaxspec._step.problem import Point, Problem

# After so many steps the scales are measured by products, and used if the typical coordinate
# has this many times the unit of the stiffest. A few soft ones are more likely flat for now than in
# other units.
_LONG_RUN = 100
_LEAST_SPREAD = {"float64": 1e3, "float32": 1e2}
# ψ has a slope where f is flat, and too small an α there makes the step's dual hard. So a composite
# step is kept to this many times 1 + |x|.
_LONGEST_COMPOSITE = 100

# (the Hessian, the old W, whether a W may be used) ↦ a new W, and the products that it took
Rescale: TypeAlias = Callable[[Operator, Vector, jax.Array], tuple[Vector, Any]]


def from_pairs_or_probes(ring: Pairs | None, tally: Tally) -> Rescale:
    """Return the way to find W for a state that has no room to learn it step by step."""

    def rescale(product: Operator, old: Vector, allowed: jax.Array) -> tuple[Vector, Any]:
        # Pairs are free, but show only a few decades. A long or failing run pays for probes.
        free = scaling.none(old) if ring is None else scaling.from_pairs(ring)
        probe = allowed & ((tally.failures > 0) | (tally.count >= _LONG_RUN))
        measured, probes = scaling.equilibrate(product, old, probe)
        measured = scaling.at_least_one(measured)
        wide = scaling.typical(measured) > _LEAST_SPREAD[vector.dtype(old).name]
        return lanes.select(probe & wide, measured, free), probes

    return rescale


def _measure(
    problem: Problem,
    x: Vector,
    basis: Block,
    old: Vector | None,
    failed: jax.Array,
    rescale: Rescale | None,
) -> tuple[LowRank, Vector | None, Any]:
    """Return a model of the Hessian in the variables x / W, then W, and the products made."""
    product, count = problem.objective.hessian(x), block.length(basis)
    # After a failed step the other choice gets its turn. So no solve stalls before it has tried
    # both a scaling and the paper's own step.
    allowed = jnp.array(False) if old is None else ~failed | (vector.largest(old) == 1)

    def if_allowed(scales: Vector) -> Vector:
        scales = scales if problem.term is None else scaling.nearest_powers_of_two(scales)
        return lanes.select(allowed, scales, scaling.none(scales))

    if block.spans_all(basis):
        axes = block.identity(x, count)
        matrix, scales = block.dot(axes, product(axes)), None
        if old is not None:
            diagonal = if_allowed(scaling.from_matrix(matrix))
            matrix, scales = diagonal[:, None] * matrix * diagonal, block.combine(diagonal, axes)
        return nystrom.complete(matrix, axes), scales, count

    scales, probes = old, 0
    if old is not None and rescale is not None:
        scales, probes = rescale(product, old, allowed)
        scales = if_allowed(scales)
    return nystrom.partial(scaling.on_both_sides(scales, product), basis), scales, count + probes


def run(
    problem: Problem,
    point: Point,
    old: Preconditioner,
    failed: jax.Array,
    rescale: Rescale | None,
    least_gap: float,
) -> tuple[Preconditioner, Any]:
    """Return a new preconditioner, and the products made.

    Args:
        problem: F.
        point: Where to measure.
        old: Its basis is the start of the power method.
        failed: Whether the last step failed.
        rescale: Finds W below full rank. None keeps it.
        least_gap: H is left zero unless λ₁/α is above this.
    """
    assert old.curvature is not None
    x, has_prox = point.x, problem.term is not None
    (values, vectors), scales, num_hvps = _measure(
        problem, x, old.curvature.vectors, old.scaling, failed, rescale
    )
    top, eps = values[0], float(jnp.finfo(values.dtype).eps)
    exact = block.spans_all(vectors) and not has_prox
    # The rest of the spectrum is taken to lie at the smallest eigenvalue found. The floor keeps
    # the rounding error of the solve, which is divided by α, below the step.
    damping = jnp.maximum(values[-1], top * (eps if exact else eps**0.75))
    longest = _LONGEST_COMPOSITE if has_prox else linesearch.LONGEST
    slope = vector.norm(scaling.apply(scales, point.slope))
    extent = vector.extent(x if scales is None else vector.divide(x, scales))
    damping = jnp.maximum(damping, jnp.where((top > 0) | has_prox, slope / (longest * extent), 0))
    # H + αI is to have the eigenvalues that were found.
    values = jnp.where(top > least_gap * damping, jnp.maximum(values - damping, 0), 0)
    return Preconditioner(
        LowRank(values, vectors),
        jnp.where(damping > 0, damping, old.damping / old.scale),
        jnp.ones_like(old.scale),
        lanes.select(damping > 0, scales, old.scaling),
    ), num_hvps
