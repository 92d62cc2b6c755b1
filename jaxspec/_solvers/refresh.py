"""A refresh: one block of Hessian products, made into a new preconditioner."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp

from jaxspec._linalg import block, lanes, power, scaling, vector
from jaxspec._linalg.block import Block, Operator
from jaxspec._linalg.lowrank import LowRank
from jaxspec._linalg.pairs import Pairs
from jaxspec._linalg.vector import Vector
from jaxspec._solvers.preconditioner import Preconditioner
from jaxspec._solvers.solver import Tally
from jaxspec._step import linesearch
from jaxspec._step.problem import Point, Problem

# After so many steps the scales are measured by products, and used if the typical coordinate
# has this many times the unit of the stiffest. A few soft ones are more likely flat for now than in
# other units.
_LONG_RUN = 100
_WIDE = {"float64": 1e3, "float32": 1e2}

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
        wide = scaling.typical(measured) > _WIDE[vector.dtype(old).name]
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
    if old is None:
        return power.nystrom(product, basis), None, count

    # After a failed step the other choice gets its turn. So no solve stalls before it has tried
    # both a scaling and the paper's own step.
    allowed = ~failed | (vector.largest(old) == 1)

    def chosen(scales: Vector) -> Vector:
        # Powers of two change no digit of x, so an entry on a bound stays on it.
        scales = scales if problem.term is None else scaling.nearest_powers_of_two(scales)
        return lanes.select(allowed, scales, scaling.none(scales))

    if block.spans_all(basis):
        axes = block.identity(x, count)
        matrix = block.dot(axes, product(axes))
        scales = chosen(scaling.from_matrix(matrix))
        model = power.absolute(scales[:, None] * matrix * scales, axes)
        return model, block.combine(scales, axes), count

    scales, probes = old, 0
    if rescale is not None:
        scales, probes = rescale(product, old, allowed)
        scales = chosen(scales)
    model = power.nystrom(scaling.on_both_sides(scales, product), basis)
    return model, scales, count + probes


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
    # The rest of the spectrum is taken to lie at the smallest eigenvalue found.
    damping = jnp.maximum(values[-1], top * (eps if exact else eps**0.75))
    # ψ has a slope where f is flat. Too small an α there makes the step's dual hard.
    longest = 100 if has_prox else linesearch.LONGEST
    slope = vector.norm(scaling.apply(scales, point.slope))
    extent = vector.extent(x if scales is None else vector.divide(x, scales))
    damping = jnp.maximum(damping, jnp.where((top > 0) | has_prox, slope / (longest * extent), 0))
    values = jnp.where(top > least_gap * damping, jnp.maximum(values - damping, 0), 0)
    return Preconditioner(
        LowRank(values, vectors),
        jnp.where(damping > 0, damping, old.damping / old.scale),
        jnp.ones_like(old.scale),
        lanes.select(damping > 0, scales, old.scaling),
    ), num_hvps
