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
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import block, definite, lanes, scaled, scaling, symmetric, vector
from jaxspec._linalg.block import Block, Operator
from jaxspec._linalg.vector import Vector
from jaxspec._step import cone, face
from jaxspec._step.cone import Cone, Faces
from jaxspec._step.problem import Point, Problem, Proposal

# Curvature above −this, in variables where the Hessian's rows have unit length, counts as none.
_LEAST_TOLERANCE = 1e-12
# An iteration meets the faint curvatures of a symmetry one after another, each at great cost. So
# below the second of these, one that fails raises the tolerance by the first.
_LEAP, _FAINT = 1e3, 1e-7
_MAX_PRODUCTS = 5000  # of all the searches at one point
_MAX_ROUNDS = 40  # each raises the tolerance, or narrows the face
_DECREASE = 0.1  # the share of the model's gain that a step must make
_SHRINK, _MAX_TRIALS = 4.0, 100
# Doubling ends past the inflection of a quartic well, where the curvature is positive again.
_GROWTH, _MAX_GROWTHS = 2.0, 40
# A curvature below this, or near rounding, is flat. F is then tried at so many points.
_FLAT, _FLAT_TRIALS = 1e-6, 12


class Examined(NamedTuple):
    """What the curvature at a point shows."""

    is_saddle: jax.Array
    leaves: jax.Array  # whether `point` is a step away from it
    point: Point
    slope: jax.Array  # the mean slope of that step
    min_eigenvalue: jax.Array  # NaN if it leaves, or if the Hessian is not finite
    num_grads: jax.Array
    num_hvps: jax.Array


class _Surroundings(NamedTuple):
    """F around a point. Lengths and slopes are in the variables x / W."""

    origin: Point
    exact: Operator  # by f's Hessian
    hessian: scaled.Scaled  # the same, with zeros for what is not finite, and W
    slope: jax.Array  # |W F′|, with its rounding error
    is_level: jax.Array  # whether that is nothing but rounding error
    cone: Cone | None

    def propose(self, move: Vector) -> Proposal:
        if self.cone is None:
            return Proposal(vector.add(self.origin.x, move))
        return self.cone.propose(move)


class _Subspace(NamedTuple):
    """The directions w being searched. Each moves x by J w, and J is I without a prox."""

    within: Callable[[Operator], Operator]  # F's Hessian among them, given f's
    move: Callable[[Vector], Vector]
    transpose: Callable[[Vector], Vector]

    @classmethod
    def of(cls, around: _Surroundings, faces: Faces | None) -> "_Subspace":
        if around.cone is None or faces is None:
            return cls(lambda product: product, lambda w: w, lambda w: w)
        here = around.cone.at(faces)
        return cls(here.hessian, here.jacobian, here.transpose)

    def metric(self, direction: Vector) -> Vector:
        return self.transpose(self.move(direction))

    def probe(self, scales: Vector) -> tuple[Vector, jax.Array]:
        """Return a random slope within the subspace, and whether there is any direction at all."""
        noise = block.probe(scales, 2)
        probe = self.transpose(vector.divide(noise, scales))
        size = vector.norm(vector.multiply(scales, probe))
        return probe, size > float(jnp.finfo(size.dtype).eps) ** 0.75


def _survey(problem: Problem, origin: Point, active: jax.Array) -> _Surroundings:
    objective, x, gradient = problem.objective, origin.x, origin.gradient
    exact, ones = objective.hessian(x, true=True), scaling.none(x)
    dense = vector.size(x) <= symmetric.DENSE_SIZE
    hessian = scaled.measure(scaled.finite_part(exact), ones, dense, active)
    # The rows' lengths set the scales. A saddle's diagonal may be zero, and says nothing.
    scales = scaling.equilibrate(hessian.product, ones, active)[0] if dense else hessian.scales
    if problem.term is None:
        longest = vector.largest(scales)
        slope, unit = gradient, jnp.where(longest > 0, longest, 1)
        scales = jax.tree.map(lambda w: jnp.where(w > 0, w, unit), scales)
    else:
        metric = face.metric(problem.term, x, gradient, scales)
        z = metric.descend(x, gradient)
        slope = vector.divide(vector.sub(x, problem.term.prox(z, metric.step)), metric.steps)
        scales = jax.tree.map(
            lambda w, t: jnp.minimum(w, t**0.5), metric.scales(scales), metric.steps
        )
    terms = vector.norm(vector.divide(x, scales)) + vector.norm(vector.multiply(scales, gradient))
    left, rounding = vector.norm(vector.multiply(scales, slope)), 4 * objective.eps * terms
    shape = None if problem.term is None else Cone(problem.term, metric, z, scales, left + rounding)
    hessian = hessian._replace(scales=scales)
    return _Surroundings(origin, exact, hessian, left + rounding, left <= 16 * rounding, shape)


class _Line(NamedTuple):
    point: Point
    gain: jax.Array  # zero until a trial passes
    slope: jax.Array
    size: jax.Array  # the next to try, with its sign
    trials: jax.Array
    growths: jax.Array
    finite: jax.Array  # whether the last trial was
    going: jax.Array


def _search(
    problem: Problem,
    around: _Surroundings,
    direction: Vector,
    curvature: jax.Array,
    flat: jax.Array,
    active: jax.Array,
) -> _Line:
    """Try both ways at ever shorter sizes until one passes, and then go on while F falls."""
    origin, bend = around.origin, abs(curvature)
    # No shorter step could gain more than the slope explains.
    shortest = jnp.where(flat, 0, around.slope / jnp.minimum(bend, 1))
    max_trials = jnp.where(flat, _FLAT_TRIALS, _MAX_TRIALS)

    def attempt(old: _Line) -> _Line:
        trial = problem.attempt(origin, around.propose(vector.scale(old.size, direction)))
        found, trials = old.gain > 0, old.trials + 1
        needed = jnp.maximum(around.slope * shortest, _DECREASE * bend * old.size**2 / 2)
        needed = jnp.where(flat, 4 * (around.slope * abs(old.size) + trial.resolution), needed)
        # The slopes may speak for a gain that F is too coarse to show, but not for more.
        gain = jnp.minimum(trial.decrease, origin.loss - trial.point.loss + trial.resolution)
        better = gain > jnp.where(found, old.gain, needed)
        size = jnp.where(better, _GROWTH, jnp.where(trials % 2 == 1, -1, -1 / _SHRINK)) * old.size
        growths = old.growths + better.astype(jnp.int32)
        shorter = ~found & (abs(size) > shortest) & (trials < max_trials)
        reached = trial.point, gain, gain / trial.length
        new = _Line(
            *lanes.select(better, reached, old[:3]),
            size.astype(bend.dtype),
            trials,
            growths,
            trial.point.finite,
            jnp.where(better, growths <= _MAX_GROWTHS, shorter),
        )
        return lanes.select(old.going, new, old)

    size = jnp.maximum(0.5 / vector.relative_size(direction, origin.x), _SHRINK * shortest)
    size = jnp.where(vector.dot(origin.slope, direction) > 0, -size, size)
    zero, none = jnp.zeros_like(bend), jnp.int32(0)
    start = _Line(origin, zero, zero, size, none, none, jnp.array(True), active)
    return lanes.loop(lambda line: line.going, attempt, start)


def _as_start(problem: Problem, point: Point) -> Point:
    """Return a point without its step's subgradient, which is huge if that ran into a bound."""
    if problem.term is None:
        return point
    point = point._replace(subgradient=problem.term.subgradient(point.x))
    return point._replace(grad_norm=vector.norm(point.slope))


class _Round(NamedTuple):
    examined: Examined
    tested: definite.Tested
    faces: Faces | None
    tolerance: jax.Array  # in the params' own units
    floor: jax.Array  # a further one, in the scaled variables
    rounds: jax.Array
    going: jax.Array


def examine(problem: Problem, origin: Point, may_step: jax.Array, active: jax.Array) -> Examined:
    """Look for negative curvature at a point, and step along it if that is allowed."""
    objective, dtype = problem.objective, origin.loss.dtype
    around = _survey(problem, origin, active)
    scales, product, axes, num_hvps = around.hessian
    rounding = max(_LEAST_TOLERANCE, scaled.rounding(dtype, objective.product_eps(origin.x)))
    widest = None if around.cone is None else around.cone.widest()
    whole = _Subspace.of(around, widest)
    image = block.apply_to_one(whole.within(around.exact), vector.multiply(scales, scales))
    finite = jnp.isfinite(vector.norm(vector.multiply(scales, image)))
    # Below this no rounding of the Hessian, in any variables, can explain a curvature.
    plainly_negative = -(rounding**0.5) / scaling.least_positive(scales) ** 2

    def one_round(old: _Round) -> _Round:
        subspace, going = _Subspace.of(around, old.faces), old.going
        reduced = subspace.within(product)

        def shifted(vectors: Block) -> Block:
            lift = jax.vmap(subspace.metric)(vectors)
            return vector.add_scaled(reduced(vectors), old.tolerance, lift)

        units = jax.tree.map(lambda w: jax.lax.rsqrt(w**-2 + old.tolerance), scales)
        probe, has_room = subspace.probe(units)
        budget = _MAX_PRODUCTS - old.examined.num_hvps
        tested = definite.test(shifted, units, old.floor, probe, axes, budget, going & has_room)
        negative = going & has_room & tested.negative

        move = subspace.move(tested.vector)
        length = vector.norm(vector.divide(move, scales))
        direction, move = vector.scale(1 / length, (tested.vector, move))
        curvature = vector.dot(direction, block.apply_to_one(reduced, direction))
        flat = going & has_room & ~negative & (curvature < max(_FLAT, 16 * rounding))
        line = _search(problem, around, direction, curvature, flat, negative | flat)
        failed, value = negative & (line.gain == 0), curvature / vector.norm(move) ** 2

        faces, again = old.faces, failed
        if around.cone is not None and faces is not None:
            narrower, blocked = around.cone.narrow(faces, direction, move, curvature)
            cleared = going & ~negative & (line.gain == 0) & faces.has_other
            faces = lanes.select(cleared, cone.next_face(faces), faces)
            faces = lanes.select(failed & blocked, narrower, faces)
            failed, again = failed & ~blocked, again | cleared
        # A slope of zero explains nothing, and nor does any slope explain a wall of NaN.
        stuck = failed & (value < plainly_negative) & (around.is_level | ~line.finite)
        used = (tested.num_products + 1) * int(axes is None)
        examined = old.examined._replace(
            is_saddle=stuck | (line.gain > 0),
            leaves=may_step & (line.gain > 0),
            point=_as_start(problem, line.point),
            slope=line.slope,
            num_grads=old.examined.num_grads + line.trials,
            num_hvps=old.examined.num_hvps + used,
        )
        tolerance = jnp.where(failed, 2 * jnp.maximum(-value, old.tolerance), old.tolerance)
        floor = jnp.where(failed, jnp.minimum(-_LEAP * curvature, _FAINT), 0) * int(axes is None)
        again &= ~stuck & (old.rounds + 1 < _MAX_ROUNDS) & (examined.num_hvps < _MAX_PRODUCTS)
        faces, floor = lanes.select(again, faces, old.faces), jnp.maximum(floor, old.floor)
        new = _Round(examined, tested, faces, tolerance, floor, old.rounds + 1, again)
        return lanes.select(going, new, old)

    no, zero, none = jnp.array(False), jnp.zeros((), dtype), jnp.int32(0)
    blank = Examined(no, no, origin, zero, zero, none, num_hvps + 1)
    tested = definite.blank(origin.x, axes is not None)
    start = _Round(blank, tested, widest, zero, zero + rounding, none, active & finite)
    examined, tested, faces, *_ = lanes.loop(lambda carry: carry.going, one_round, start)

    last = _Subspace.of(around, faces)
    probe, has_room = last.probe(scales)
    estimate = functools.partial(definite.least_value, last.within(product), last.metric, scales)
    lowest = estimate(rounding, tested, probe, axes, active & finite & has_room & ~examined.leaves)
    return examined._replace(
        min_eigenvalue=jnp.where(active & finite & ~examined.leaves, lowest.value, jnp.nan),
        num_hvps=examined.num_hvps + lowest.steps * int(axes is None),
    )
