"""A refresh: one block of Hessian products, made into a new preconditioner."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxspec._linalg import block, lanes, nystrom, scaling, vector
from jaxspec._linalg.block import Operator
from jaxspec._linalg.lowrank import LowRank
from jaxspec._linalg.vector import Vector
from jaxspec._solvers.lbfgs.memory import Memory
from jaxspec._solvers.lbfgs.preconditioner import Preconditioner
from jaxspec._solvers.method import Tally
from jaxspec._step import composite, linesearch
from jaxspec._step.problem import Point, Problem, no_prox_acted

# ψ has a slope where f is flat, and too small an α there makes the step's dual hard. So a composite
# step, or one on which a bound holds, is kept to this many times 1 + |x|.
_LONGEST_COMPOSITE = 100.0


def _hessian(problem: Problem, point: Point) -> Operator:
    product, term = problem.objective.hessian(point.x), problem.separable
    if term is None or term.curvature is None:
        return product
    return lambda vectors: vector.add(product(vectors), vector.multiply(term.curvature, vectors))


def _scales_against_rounding(matrix: jax.Array) -> jax.Array:
    """Return the diagonal of a W that scales up those rows of a Hessian that rounding would swamp.

    It goes no further, since far from a minimum the user's own units are the safer guide.
    """
    scales = scaling.at_least_one(scaling.unit_diagonal(jnp.where(jnp.isfinite(matrix), matrix, 0)))
    # Rows that are within √eps of the largest keep W = 1.
    return jnp.maximum(scales * float(jnp.finfo(matrix.dtype).eps) ** 0.25, 1)


def _measure(
    problem: Problem, point: Point, old: Preconditioner, memory: Memory, tally: Tally
) -> tuple[LowRank, Vector | None, Any]:
    """Return a model of the Hessian in the variables x / W, then W, and the products made."""
    assert old.curvature is not None
    product, scales = _hessian(problem, point), old.scaling
    # After a failed step the other choice gets its turn. So no solve stalls before it has tried
    # both a scaling and the paper's own step.
    allowed: Any = scales is not None and (tally.failures != 1) | (vector.largest(scales) == 1)

    def if_allowed(scales: Vector) -> Vector:
        usable = composite.usable_scales(problem, scales)
        return lanes.select(allowed, usable, scaling.none(scales))

    if old.is_full_rank:
        axes = block.identity(point.x, old.rank)
        matrix = block.dot(axes, product(axes))
        if scales is not None:
            diagonal = if_allowed(_scales_against_rounding(matrix))
            matrix, scales = diagonal[:, None] * matrix * diagonal, block.combine(diagonal, axes)
        return nystrom.complete(matrix, axes), scales, old.rank

    probes = 0
    measured = None if scales is None else memory.measure_scales(product, scales, allowed, tally)
    if measured is not None:
        scales, probes = if_allowed(measured[0]), measured[1]
    model = nystrom.partial(scaling.on_both_sides(scales, product), old.curvature.vectors)
    return model, scales, old.rank + probes


def run(
    problem: Problem,
    point: Point,
    old: Preconditioner,
    memory: Memory,
    tally: Tally,
    least_gap: float,
) -> tuple[Preconditioner, Any]:
    """Return a new preconditioner, and the products made.

    Args:
        problem: F.
        point: Where to measure.
        old: Its basis is the start of the power method.
        memory: May measure W, below full rank.
        tally: The run so far.
        least_gap: H is left zero unless λ₁/α is above this.
    """
    x, needs_dual = point.x, problem.needs_dual
    (values, vectors), scales, num_hvps = _measure(problem, point, old, memory, tally)
    top, eps = values[0], float(jnp.finfo(values.dtype).eps)
    # The rest of the spectrum is taken to lie at the smallest eigenvalue found. The floor keeps
    # the rounding error of the solve, which is divided by α, below the step.
    floor, longest = eps if old.is_full_rank else eps**0.75, linesearch.LONGEST
    if problem.term is not None:
        composite_step = needs_dual | ~no_prox_acted(point)
        floor, longest = lanes.select(
            composite_step, (eps**0.75, _LONGEST_COMPOSITE), (floor, longest)
        )
    damping = jnp.maximum(values[-1], top * floor)
    slope = vector.norm(scaling.apply(scales, point.slope))
    extent = vector.extent(x if scales is None else vector.divide(x, scales))
    damping = jnp.maximum(damping, jnp.where((top > 0) | needs_dual, slope / (longest * extent), 0))
    # H + αI is to have the eigenvalues that were found.
    values = jnp.where(top > least_gap * damping, jnp.maximum(values - damping, 0), 0)
    return Preconditioner(
        LowRank(values, vectors),
        jnp.where(damping > 0, damping, old.damping / old.scale),
        jnp.ones_like(old.scale),
        lanes.select(damping > 0, scales, old.scaling),
    ), num_hvps
