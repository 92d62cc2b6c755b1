"""The damped step, and what the model expects of it. It keeps to the term, if there is one."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import lanes, scaling, vector
from jaxspec._linalg.vector import Vector
from jaxspec._methods import composite
from jaxspec._methods.gauss_newton.model import Model, Request
from jaxspec._problem.problem import Point, Problem, Proposal
from jaxspec._problem.terms.separable import Piece

_MAX_FACES, _MAX_EXACT_FACES = 8, 32  # each costs a solve. After the last, the step ends short.


class Plan(NamedTuple):
    """A step to try."""

    proposal: Proposal
    predicted: jax.Array  # the decrease of the model
    solved: Any  # whether it is the model's minimum
    num_products: Any


def plan(
    problem: Problem,
    model: Model,
    point: Point,
    scales: Vector,
    damping: jax.Array,
    exact: jax.Array,
    active: jax.Array,
) -> Plan:
    """Minimise the model plus ½ α |step / W|², and with `exact` that of JᵀJ alone."""
    x, term, slope, bend = point.x, problem.separable, point.gradient, None
    shift = vector.scale(damping, scaling.none(x))
    solved: Any
    count: Any
    if problem.needs_dual:
        # The paper's composite step, in the params' own units. It proves nothing of the point.
        exact, plain = jnp.array(True), damping / scaling.typical(scales) ** 2
        proposal = composite.step(problem, point, model.low_rank(), plain, active)
        slope, solved, count = vector.add(slope, proposal.subgradient), False, 0
    elif term is None:
        request = Request(vector.scale(-1, slope), scales, shift, exact)
        step, solved, count = model.solve(request, active)
        proposal = Proposal(vector.add(x, step))
    else:
        piece, bend = term.piece(x, slope), term.curvature
        slope = vector.add(slope, piece.slope)
        if bend is not None:
            shift = vector.add(shift, vector.multiply(scales, vector.multiply(scales, bend)))
        request = Request(vector.scale(-1, slope), scales, shift, exact)
        y, solved, count = _within(piece, model, x, request, active)
        proposal = Proposal(y, piece.slope)

    step = vector.sub(proposal.x, x)
    image = model.multiply(step, exact)
    if bend is not None:
        image = vector.add(image, vector.multiply(bend, step))
    return Plan(proposal, -vector.dot(vector.add_scaled(slope, 0.5, image), step), solved, count)


class _Face(NamedTuple):
    y: Vector
    held: Vector
    freed: Vector  # the entries that have been held, and let go
    solved: jax.Array
    num_products: jax.Array
    faces: jax.Array
    going: jax.Array


def _within(
    piece: Piece, model: Model, x: Vector, request: Request, active: jax.Array
) -> tuple[Vector, jax.Array, jax.Array]:
    """Solve, hold the entries that have crossed a bound at that bound, and solve for the rest.

    An exact solve is an active-set method: it stops at the first bound, so that the model only
    falls, and frees each entry whose multiplier points inwards, once. The gradient cannot show
    those where J is ill-conditioned, since the rounding of the free entries hides its sign.

    `bounded.solve` cannot serve: it needs B as eigenpairs, and B may be known only by products.
    """
    limit = jnp.where(request.exact, _MAX_EXACT_FACES, _MAX_FACES)

    def on_face(old: _Face) -> _Face:
        base = jax.tree.map(jnp.where, old.held, old.y, x)
        face = request._replace(
            rhs=vector.sub(request.rhs, model.multiply(vector.sub(base, x), request.exact)),
            scales=vector.without(old.held, request.scales),
            shift=jax.tree.map(lambda flag, own: jnp.where(flag, 1, own), old.held, request.shift),
        )
        step, solved, count = model.solve(face, old.going)
        y, crossed = _advance(piece, old.y, vector.add(base, step), request.exact)
        frees = request.exact & ~vector.largest(crossed)
        pressed = piece.holds(y, vector.sub(model.multiply(step, request.exact), face.rhs))
        freed = jax.tree.map(lambda a, b, c: frees & a & ~b & ~c, old.held, pressed, old.freed)
        again = vector.largest(crossed) | vector.largest(freed)
        new = _Face(
            y=y,
            held=jax.tree.map(lambda a, b, c: (a | b) & ~c, old.held, crossed, freed),
            freed=jax.tree.map(jnp.logical_or, old.freed, freed),
            solved=solved & ~again,
            num_products=old.num_products + count,
            faces=old.faces + 1,
            going=again & (old.faces + 1 < limit),
        )
        return lanes.select(old.going, new, old)

    held, none = piece.holds(x, vector.scale(-1, request.rhs)), jnp.int32(0)
    start = _Face(x, held, vector.zeros_like(held), jnp.array(False), none, none, active)
    end = lanes.loop(lambda face: face.going, on_face, start)
    return end.y, end.solved, end.num_products


def _advance(piece: Piece, start: Vector, end: Vector, stops: jax.Array) -> tuple[Vector, Vector]:
    """Return the end clipped, or with `stops` the first point on a bound, and what met one."""

    def share(start: jax.Array, end: jax.Array, inside: jax.Array) -> jax.Array:
        return jnp.where((inside < end) | (inside > end), (inside - start) / (end - start), jnp.inf)

    inside = piece.clip(end)
    shares = jax.tree.map(share, start, end, inside)
    reach = jnp.where(stops, jnp.minimum(vector.least(shares), 1), 1)
    met = jax.tree.map(lambda share: share <= reach, shares)
    short = piece.clip(vector.add_scaled(start, reach, vector.sub(end, start)))
    return jax.tree.map(
        lambda met, a, b: jnp.where(met | (reach == 1), a, b), met, inside, short
    ), met
