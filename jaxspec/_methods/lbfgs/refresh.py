"""A refresh: one block of Hessian products, made into a new preconditioner."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import block, lanes, nystrom, scaling, vector
from jaxspec._linalg.block import Operator
from jaxspec._linalg.lowrank import LowRank
from jaxspec._linalg.vector import Vector
from jaxspec._methods import composite
from jaxspec._methods.lbfgs.metric import Metric
from jaxspec._problem.problem import Point, Problem, no_prox_acted

# ψ has a slope where f is flat, and too small an α there makes the step's dual hard. So a composite
# step is kept to this many times 1 + |x|.
_LONGEST_COMPOSITE = 100.0
_ROUNDINGS = 8  # below so many, an eigenvalue or the slope along it cannot be told from zero


class HessianInfo(NamedTuple):
    """What the whole Hessian shows besides a metric."""

    informative: jax.Array  # it is not zero, and is finite wherever there is a slope
    stiffness: jax.Array  # Σ |H_ii| x_i²
    valley: jax.Array  # how far F may fall along directions whose curvature is lost to rounding


def _hessian(problem: Problem, point: Point) -> Operator:
    product, term = functools.partial(problem.objective.hessian_times, point.x), problem.separable
    if term is None or term.curvature is None:
        return product
    return lambda vectors: vector.add(product(vectors), vector.multiply(term.curvature, vectors))


def whole(problem: Problem, point: Point, old: Metric, exact: Any) -> tuple[Metric, HessianInfo]:
    """Return Newton's metric, with the size of each curvature.

    Far from a minimum it is cautious. With `exact` it is the same in any units.
    """
    x, slope, eps = block.coordinates(point.x), block.coordinates(point.slope), vector.eps(point.x)
    matrix = block.to_matrix(_hessian(problem, point), point.x)
    known = jnp.all(jnp.isfinite(matrix) | (slope == 0))
    matrix = jnp.where(jnp.isfinite(matrix), matrix, 0)
    stiffness = jnp.sum(abs(block.diagonal(matrix)) * x * x)
    # The user's own units are the safer guide, so W may only fend off rounding.
    scales = scaling.unit_diagonal(matrix)
    linear = jnp.where(slope == 0, 0, jnp.sqrt(1 + abs(x)) * jax.lax.rsqrt(abs(slope)))
    scales = scaling.at_least_one(jnp.where(scales > 0, scales, linear))
    scales = jnp.where(exact, scales, jnp.maximum(scales * eps**0.25, 1))
    scales = composite.usable_scales(problem, scales)
    if problem.term is not None and not problem.term.takes_steps:
        scales = jnp.where(no_prox_acted(point), scales, 1)
    matrix = scales[:, None] * matrix * scales
    if problem.separable is not None:
        matrix = _without_ties_to_bounds(problem, point, matrix, exact)

    values, columns = jnp.linalg.eigh(matrix)
    top, slopes = (
        jnp.max(abs(values)),
        block.matmul(scales * slope, columns),
    )
    # Where H bends down, it is changing by as much, and a long step could land in any basin.
    sizes = abs(values) + jnp.where(exact, 0, jnp.maximum(-values[0], 0))
    # Along a flat direction, a step stays near x. If the slope is only rounding, there is none.
    reaches = jnp.max(abs(columns) * (scales / (1 + abs(x)))[:, None], axis=0)
    noise = eps * (
        _ROUNDINGS * jnp.max(abs(slopes)) + 2 * jnp.sqrt(top) * jnp.sqrt(abs(point.loss))
    )
    valley = jnp.sum(
        abs(slopes) / reaches, where=(sizes <= _ROUNDINGS * eps * top) & (abs(slopes) > noise)
    )
    guess = jnp.where(abs(slopes) <= noise, top, jnp.maximum(sizes, abs(slopes) * reaches))
    sizes = jnp.maximum(jnp.where(sizes <= _ROUNDINGS * eps * top, guess, sizes), eps * top)

    order = jnp.argsort(-sizes)
    model = LowRank(sizes[order], block.from_coordinates(columns.T[order], point.x))
    scales = block.from_coordinates(scales, point.x)
    return _metric(problem, point, old, model, scales, top > 0, 0.0), HessianInfo(
        known & (top > 0), stiffness, valley
    )


def _without_ties_to_bounds(
    problem: Problem, point: Point, matrix: jax.Array, exact: Any
) -> jax.Array:
    """At a minimum only the free entries need bend up, and the others must not spoil their step."""
    assert problem.separable is not None
    piece, eye = problem.separable.piece(point.x, point.gradient), jnp.eye(len(matrix), dtype=bool)
    held = block.coordinates(piece.holds(point.x, vector.add(point.gradient, piece.slope)))
    shifted = jnp.where(eye, matrix * (1 + vector.eps(matrix) ** 0.5), matrix)
    convex = jnp.isfinite(jnp.linalg.cholesky(shifted)[-1, -1])
    cut = (held[:, None] | held) & (exact | ~convex)
    return jnp.where(cut, jnp.where(eye, abs(matrix), 0), matrix)


def partial(problem: Problem, point: Point, old: Metric, least_gap: float) -> Metric:
    """Return a metric with the top of the spectrum, unless λ₁/α is below the gap."""
    assert old.curvature is not None
    product = scaling.on_both_sides(old.scales, _hessian(problem, point))
    model = nystrom.partial(product, old.curvature.vectors)
    return _metric(problem, point, old, model, old.scales, model.values[0] > 0, least_gap)


def _metric(
    problem: Problem,
    point: Point,
    old: Metric,
    model: LowRank,
    scales: Vector,
    found: jax.Array,
    least_gap: float,
) -> Metric:
    """Split a model into H and α. If no curvature was found, H is zero and the rest is kept."""
    values, eps = model.values, vector.eps(point.x)
    # The rest of the spectrum is taken to lie at the smallest eigenvalue found. The floor keeps
    # the rounding error of the solve, which is divided by α, below the step.
    floor = 0 if old.is_full_rank else values[0] * eps**0.75
    if problem.needs_dual:
        slope = vector.norm(vector.multiply(scales, point.slope))
        far = slope / (_LONGEST_COMPOSITE * vector.extent(vector.divide(point.x, scales)))
        floor = jnp.where(no_prox_acted(point), floor, jnp.maximum(values[0] * eps**0.75, far))
    damping = jnp.maximum(values[-1], floor)
    stands_out = found & (values[0] > least_gap * damping)
    curvature = model._replace(values=jnp.where(stands_out, jnp.maximum(values - damping, 0), 0))
    new = damping, jnp.ones_like(damping), scales
    return Metric(curvature, *lanes.select(found, new, (old.damping, old.scale, old.scales)), None)
