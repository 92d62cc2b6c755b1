"""The curves along which a step searches: a line, bent by bounds or by any other prox."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import block, lanes, lowrank, pairs, scaling, vector
from jaxspec._linalg.block import Block
from jaxspec._linalg.pairs import Pairs
from jaxspec._linalg.vector import Map, Vector
from jaxspec._methods import bounded, composite
from jaxspec._methods.bounded import Face
from jaxspec._methods.composite import Factors
from jaxspec._methods.lbfgs.metric import Dense, Metric
from jaxspec._problem.problem import Point, Problem, Proposal
from jaxspec._problem.terms.separable import Piece, Separable
from jaxspec._problem.terms.term import Proximal

# The error allowed in a composite step, as a share of |F′|. The metric is itself only an estimate.
_SLACK = 0.02


class Path(NamedTuple):
    """The steps that a search may try. At the size 1 it takes the model's own."""

    direction: Vector
    propose: Callable[[Vector, jax.Array, jax.Array], Proposal]  # of a direction, size and `active`
    precondition: Map  # W (H + αI)⁻¹ W, on the entries that are free to move
    from_memory: Any  # the part of gᵀMg that is known to come from the memory


def choose(
    problem: Problem, origin: Point, metric: Metric, multiple: Any, active: jax.Array
) -> Path:
    """Return the path for a multiple of M."""
    if problem.separable is not None:
        return _within_bounds(problem.separable, origin, metric, multiple, active)
    if problem.term is not None:
        return _through_dual(problem.term, origin, metric, multiple)
    return _line(origin, metric, multiple)


def _line(origin: Point, metric: Metric, multiple: Any) -> Path:
    def propose(direction: Vector, size: jax.Array, active: jax.Array) -> Proposal:
        return Proposal(vector.add_scaled(origin.x, size, direction))

    step, from_memory = metric.solve(metric.precondition, origin.gradient)
    return Path(vector.scale(-multiple, step), propose, metric.precondition, from_memory)


def _within_bounds(
    term: Separable, origin: Point, metric: Metric, multiple: Any, active: jax.Array
) -> Path:
    """Return the step of the entries that no bound holds, clipped."""
    x, piece = origin.x, term.piece(origin.x, origin.gradient)
    slope = vector.add(origin.gradient, piece.slope)

    def propose(direction: Vector, size: jax.Array, active: jax.Array) -> Proposal:
        return Proposal(piece.clip(vector.add_scaled(x, size, direction)), piece.slope)

    if metric.curvature is None:
        face = _face(piece, x, slope, metric, multiple, active)
        direction, from_memory = _on_face(face, slope, metric, multiple)
        return Path(
            direction, propose, scaling.on_both_sides(metric.scales, face.solve), from_memory
        )

    # Under H a face takes a factorization. M needs none if no bound is in the way, and a matrix
    # none for the face that it was made on.
    step, from_memory = metric.solve(metric.precondition, origin.slope)
    held, touches = piece.holds(x, slope), piece.touches(x)
    plain = (
        vector.without(held, vector.scale(-multiple, step)),
        jnp.asarray(from_memory, origin.loss.dtype),
    )
    known = isinstance(metric.memory, Dense) and metric.memory.age > 0
    ends = piece.touches(vector.add(x, plain[0]))
    in_the_way = jax.tree.map(lambda a, b, held: (a | b) & ~(held & known), touches, ends, held)
    hard = active & vector.largest(in_the_way)
    face = _face(piece, x, slope, metric, multiple, hard)

    def either(if_hard: Callable[[], Any], otherwise: Any) -> Any:
        return lanes.branch(
            hard, lambda: lanes.select(hard, if_hard(), otherwise), lambda: otherwise
        )

    def precondition(rhs: Vector) -> Vector:
        on_face = scaling.on_both_sides(metric.scales, face.solve)
        return either(lambda: on_face(rhs), metric.precondition(rhs))

    direction, from_memory = either(lambda: _on_face(face, slope, metric, multiple), plain)
    return Path(direction, propose, precondition, from_memory)


def _face(
    piece: Piece, x: Vector, slope: Vector, metric: Metric, multiple: Any, active: jax.Array
) -> Face:
    """Let the preconditioner choose the entries that stay on a bound, in the variables x / W."""
    lower, upper = (
        vector.divide(vector.sub(side, x), metric.scales) for side in (piece.lower, piece.upper)
    )
    gradient = vector.scale(multiple * metric.scale, vector.multiply(metric.scales, slope))
    room = piece._replace(lower=lower, upper=upper)
    return bounded.solve(metric.curvature, metric.damping, gradient, room, active)


def _on_face(face: Face, slope: Vector, metric: Metric, multiple: Any) -> tuple[Vector, jax.Array]:
    """Return the direction in which M moves the other entries, and the memory's part of it."""
    precondition = scaling.on_both_sides(metric.scales, face.solve)
    step, from_memory = metric.solve(precondition, vector.without(face.held, slope))
    # H ties the free entries to those that are on their way to a bound, and the memory does not.
    arriving = vector.largest(jax.tree.map(lambda held, s: held & (s != 0), face.held, face.step))
    tied, beyond = metric.has_curvature & arriving, 1 + 8 * vector.eps(slope)

    def entry(held: jax.Array, own: jax.Array, w: jax.Array, step: jax.Array) -> jax.Array:
        return jnp.where(held, beyond * w * own, jnp.where(tied, w * own, -multiple * step))

    direction = jax.tree.map(entry, face.held, face.step, metric.scales, step)
    return direction, jnp.where(tied, jnp.zeros_like(metric.scale), from_memory)


def _through_dual(term: Proximal, origin: Point, metric: Metric, multiple: Any) -> Path:
    """Return the paper's composite step, in the metric M⁻¹ / size."""
    damping, factors = metric.damping / (metric.scale * multiple), _factors(metric, multiple)
    scales = metric.scales if term.takes_steps else None
    # A prox with one step for all entries allows no W. Until it first acts, it is left out.
    line = _line(origin, metric, multiple)
    ignored = is_ignored(term, metric)

    def propose(direction: Vector, size: jax.Array, active: jax.Array) -> Proposal:
        scaled = factors and factors._replace(weights=factors.weights * jax.lax.rsqrt(size))
        step = composite.solve(
            term, origin, scaled, damping / size, active & ~ignored, _SLACK, scales
        )
        if term.takes_steps:
            return step
        z = line.propose(direction, size, active).x
        plain = composite.propose(term, z, size / damping)
        return lanes.select(ignored, plain, step)

    return line._replace(propose=propose, from_memory=0.0)


def is_ignored(term: Proximal, metric: Metric) -> Any:
    """Return whether a metric is one in which the prox cannot be taken."""
    return jnp.array(False) if term.takes_steps else vector.largest(metric.scales) > 1


def _factors(metric: Metric, multiple: Any) -> Factors | None:
    """Return the factors of H, followed by those of the pairs' corrections to the metric."""
    curvature, ring, unit = metric.curvature, metric.memory, jax.lax.rsqrt(metric.scale * multiple)
    spectral = None if curvature is None else composite.factors_of(curvature)
    if spectral is not None:
        spectral = spectral._replace(weights=unit * spectral.weights)
    if not isinstance(ring, Pairs):
        return spectral

    def initial_hessian(vectors: Block) -> Block:
        return vector.scale(1 / metric.scale, lowrank.multiply(curvature, metric.damping, vectors))

    steps = jax.tree.map(jnp.divide, ring.steps, metric.scales)
    ring = ring._replace(steps=steps, changes=vector.multiply(metric.scales, ring.changes))
    rows, count = block.concatenate(*pairs.corrections(ring, initial_hessian)), len(ring.products)
    norms = jnp.sqrt(jax.vmap(vector.dot)(rows, rows))
    own = rows, jnp.ones_like(norms) / multiple**0.5, norms
    if spectral is None:
        return Factors(*own, negative=count)
    joined = Factors(*block.concatenate(spectral[:3], own))
    return joined._replace(negative=count, optional=len(spectral.weights))
