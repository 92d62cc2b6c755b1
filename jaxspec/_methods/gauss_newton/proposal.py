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

_MAX_FACES = 8  # each costs a solve, and after the last the step is clipped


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


def _within(
    piece: Piece, model: Model, x: Vector, request: Request, active: jax.Array
) -> tuple[Vector, jax.Array, jax.Array]:
    """Solve, hold each entry that has crossed a bound at that bound, and solve for the rest.

    `bounded.solve` cannot serve: it needs B as eigenpairs, and B may be known only by products.
    """

    def on_face(carry: Any) -> Any:
        y, held, was_solved, count, faces, going = carry
        base = jax.tree.map(jnp.where, held, y, x)
        rhs = vector.sub(request.rhs, model.multiply(vector.sub(base, x), request.exact))
        face = request._replace(
            rhs=rhs,
            scales=vector.without(held, request.scales),
            shift=jax.tree.map(lambda flag, shift: jnp.where(flag, 1, shift), held, request.shift),
        )
        step, solved, more = model.solve(face, going)
        end = vector.add(base, step)
        inside = jax.tree.map(jnp.clip, end, piece.lower, piece.upper)
        crossed = jax.tree.map(lambda a, b: (a < b) | (a > b), inside, end)
        again = vector.largest(crossed)
        held = jax.tree.map(jnp.logical_or, held, crossed)
        new = lanes.select(going, (inside, solved & ~again, count + more), (y, was_solved, count))
        return new[0], held, *new[1:], faces + 1, going & again & (faces + 1 < _MAX_FACES)

    held = piece.holds(x, vector.scale(-1, request.rhs))
    start = x, held, jnp.array(False), jnp.int32(0), jnp.int32(0), active
    y, _, solved, count, _, _ = lanes.loop(lambda carry: carry[5], on_face, start)
    return y, solved, count
