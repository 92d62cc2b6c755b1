"""Telling a saddle from a minimum, and the step that leaves it.

Near a minimum that has a symmetry, the gradient g that is left bends the flat directions, often
downwards. F falls along those by no more than a Newton step would gain. So a direction of curvature
−λ counts only if F falls along it by more than |g|² / λ. For a Hessian with Lipschitz constant L,
that is the usual condition λ > √(L |g|), with L read off F itself. A direction that fails raises
the tolerance to 2λ, and the search goes on below that.

Where nothing curves down but something is flat, F may still fall at third order, as it does for a
deep network at zero. One random flat direction is then tried.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import block, lanes, scaling, symmetric, vector
from jaxspec._linalg.block import Block
from jaxspec._linalg.symmetric import system
from jaxspec._methods.saddle import cone, neighbourhood, search
from jaxspec._methods.saddle import curvature as curvatures
from jaxspec._methods.saddle.cone import Faces
from jaxspec._methods.saddle.neighbourhood import Neighbourhood, Subspace
from jaxspec._problem.problem import Point, Problem

# Curvature above −this, in variables where the Hessian's rows have unit length, counts as none.
_LEAST_TOLERANCE = 1e-12
# An iteration meets the faint curvatures of a symmetry one after another, each at great cost. So
# below the second of these, one that fails raises the tolerance by the first.
_TOLERANCE_JUMP, _MAX_JUMP_TO = 1e3, 1e-7
_MAX_PRODUCTS = 5000  # of all the searches at one point: enough to find a curvature of −1e-6
_MAX_ROUNDS = 40  # each raises the tolerance, or narrows the face
# A curvature below this, or below so many times its rounding error, is taken for zero.
_FLAT, _FLAT_ROUNDINGS = 1e-6, 16


class Examined(NamedTuple):
    """What the curvature at a point shows."""

    is_saddle: jax.Array
    leaves: jax.Array  # whether `point` is a step away from it
    point: Point
    slope: jax.Array  # the mean slope of that step
    min_eigenvalue: jax.Array  # NaN if it leaves, or if the Hessian is not finite
    num_grads: jax.Array
    num_hvps: jax.Array


def _as_start(problem: Problem, point: Point) -> Point:
    """Return a point without its step's subgradient, which is huge if that ran into a bound."""
    if problem.term is None:
        return point
    point = point._replace(subgradient=problem.term.subgradient(point.x))
    return point._replace(grad_norm=vector.norm(point.slope))


class _Round(NamedTuple):
    examined: Examined
    outcome: curvatures.Outcome
    faces: Faces | None
    tolerance: jax.Array  # in the params' own units
    floor: jax.Array  # a further one, in the scaled variables
    rounds: jax.Array
    going: jax.Array


def _one_round(
    problem: Problem, around: Neighbourhood, rounding: float, may_step: jax.Array, old: _Round
) -> _Round:
    """Find a direction that curves down by more than the tolerances, and try to follow it."""
    scales, product, iterates = (
        around.scales,
        around.product,
        not symmetric.forms_matrix(around.scales),
    )
    subspace, going = Subspace.of(around, old.faces), old.going
    reduced = subspace.within(product)

    def shifted(vectors: Block) -> Block:
        identity = jax.vmap(subspace.metric)(vectors)
        return vector.add_scaled(reduced(vectors), old.tolerance, identity)

    units = jax.tree.map(lambda w: jax.lax.rsqrt(w**-2 + old.tolerance), scales)
    probe, has_room = subspace.probe(units)
    budget = _MAX_PRODUCTS - old.examined.num_hvps
    outcome = curvatures.test(shifted, units, old.floor, probe, budget, going & has_room)
    negative = going & has_room & outcome.negative

    # With nothing negative, the direction found is rich in the softest, and may be flat.
    move = subspace.move(outcome.vector)
    length = vector.norm(vector.divide(move, scales))
    direction, move = vector.scale(1 / length, (outcome.vector, move))
    curvature = vector.dot(direction, block.apply_to_one(reduced, direction))
    flat = going & has_room & ~negative & (curvature < max(_FLAT, _FLAT_ROUNDINGS * rounding))
    line = search.along(problem, around, direction, curvature, flat, negative | flat)
    failed, value = negative & (line.gain == 0), curvature / vector.norm(move) ** 2

    # With a prox, a search may have failed only because a constraint is in its way.
    faces, again = old.faces, failed
    if around.cone is not None and faces is not None:
        narrower, blocked = around.cone.narrow(faces, direction, move, curvature)
        cleared = going & ~negative & (line.gain == 0) & faces.has_other
        faces = lanes.select(cleared, cone.next_face(faces), faces)
        faces = lanes.select(failed & blocked, narrower, faces)
        failed, again = failed & ~blocked, again | cleared
    # Below this no rounding of the Hessian, in any variables, can explain a curvature.
    plainly_negative = -(rounding**0.5) / scaling.least_positive(scales) ** 2
    # A slope of zero explains nothing, and nor does any slope explain a wall of NaN.
    stuck = failed & (value < plainly_negative) & (around.is_level | ~line.finite)
    used = (outcome.num_products + 1) * int(iterates)
    examined = old.examined._replace(
        is_saddle=stuck | (line.gain > 0),
        leaves=may_step & (line.gain > 0),
        point=_as_start(problem, line.point),
        slope=line.slope,
        num_grads=old.examined.num_grads + line.trials,
        num_hvps=old.examined.num_hvps + used,
    )
    # What curves down but leads nowhere is left behind by a higher tolerance.
    tolerance = jnp.where(failed, 2 * jnp.maximum(-value, old.tolerance), old.tolerance)
    jump = jnp.minimum(-_TOLERANCE_JUMP * curvature, _MAX_JUMP_TO)
    floor = jnp.where(failed, jump, 0) * int(iterates)
    again &= ~stuck & (old.rounds + 1 < _MAX_ROUNDS) & (examined.num_hvps < _MAX_PRODUCTS)
    faces, floor = lanes.select(again, faces, old.faces), jnp.maximum(floor, old.floor)
    new = _Round(examined, outcome, faces, tolerance, floor, old.rounds + 1, again)
    return lanes.select(going, new, old)


def examine(problem: Problem, origin: Point, may_step: jax.Array, active: jax.Array) -> Examined:
    """Look for negative curvature at a point, and step along it if that is allowed."""
    objective, dtype = problem.objective, origin.loss.dtype
    around = neighbourhood.measure(problem, origin, active)
    scales, product, iterates = around.scales, around.product, not symmetric.forms_matrix(origin.x)
    rounding = max(_LEAST_TOLERANCE, system.rounding(dtype, objective.product_eps(origin.x)))
    widest = None if around.cone is None else around.cone.widest()
    whole = Subspace.of(around, widest)
    # One product shows whether the Hessian is finite in the directions that matter.
    image = block.apply_to_one(whole.within(around.exact), vector.multiply(scales, scales))
    finite = jnp.isfinite(vector.norm(vector.multiply(scales, image)))

    no, zero, none = jnp.array(False), jnp.zeros((), dtype), jnp.int32(0)
    blank = Examined(no, no, origin, zero, zero, none, none + around.num_products + 1)
    outcome = curvatures.blank(origin.x)
    start = _Round(blank, outcome, widest, zero, zero + rounding, none, active & finite)
    one_round = functools.partial(_one_round, problem, around, rounding, may_step)
    end = lanes.loop(lambda carry: carry.going, one_round, start)

    examined, last = end.examined, Subspace.of(around, end.faces)
    probe, has_room = last.probe(scales)
    estimate = functools.partial(curvatures.least_value, last.within(product), last.metric, scales)
    wanted = active & finite & has_room & ~examined.leaves
    lowest = estimate(rounding, end.outcome, (end.tolerance, end.floor), probe, wanted)
    return examined._replace(
        min_eigenvalue=jnp.where(active & finite & ~examined.leaves, lowest.value, jnp.nan),
        num_hvps=examined.num_hvps + lowest.steps * int(iterates),
    )
