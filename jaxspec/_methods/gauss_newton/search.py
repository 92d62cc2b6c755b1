"""The trials of one step: α rises until one of them gains.

A long step along a curved valley ends up its side. Where the Jacobian is formed at each trial, a
short step from there leads down again, so a refused trial gets that correction before α rises.
"""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import lanes, vector
from jaxspec._linalg.vector import Vector
from jaxspec._methods.gauss_newton import proposal
from jaxspec._methods.gauss_newton.model import Model, residuals_of
from jaxspec._methods.gauss_newton.proposal import Plan
from jaxspec._problem.problem import Point, Problem, Trial

_ACCEPT = 1e-4  # the least gain, as a share of the predicted decrease
_MAX_TRIALS = 60  # in which α can cross all the floats
# A correction adds this many times the curvature along the refused step to α. It then all but keeps
# its place along the valley.
_CORRECTION = 16
_NEARING = 0.1  # another follows one that has left under this share of the rise
# A step that shrinks a column of J by this factor more than the residuals has thrown a parameter
# onto a plateau. It is refused in so many trials, and for as long as it is a leap.
_COLLAPSE, _WARY_TRIALS = 0.05, 8
# While the steps still gain, they go on to this share of a negligible one, for about ten digits.
POLISH = 0.01
_LEAST_SIZE = 0.01  # a parameter near zero counts as large enough to change r by this share
_NOISE_MARGIN = 4
SLIGHT_GAIN = 1e-10  # of F
# A step to where the rounding error is over twice as large must gain this many times that. Along
# a direction that is flat, it would otherwise go on until rounding fakes a gain.
_LEAP = 32


class Task(NamedTuple):
    """What stays the same throughout a search."""

    problem: Problem
    model: Model | None  # None if each place's curvature is its own model
    least_norms: Vector
    probing: jax.Array

    def norms(self, curvature: Any) -> Vector:
        """Return D."""
        return jax.tree.map(jnp.maximum, curvature.stiffness, self.least_norms)


class Place(NamedTuple):
    """A point, and the curvature there."""

    point: Point
    curvature: Any


class Step(NamedTuple):
    """What a trial has shown."""

    size: jax.Array  # as a multiple of a negligible step
    predicted: jax.Array
    agreement: jax.Array  # the gain, as a share of that
    along: jax.Array  # the curvature along it, α included
    quiet: jax.Array  # F could not show the predicted decrease
    negligible: jax.Array  # in each parameter, and in its predicted decrease
    at_rounding: jax.Array  # the residuals, or all that J could change of them, are nothing else


class _Rounding(NamedTuple):
    """The errors at a point. J shows them at once, where `Problem.attempt` needs a failed step."""

    of_residuals: jax.Array  # as a norm
    of_value: jax.Array

    @classmethod
    def at(cls, problem: Problem, point: Point, curvature: Any) -> "_Rounding":
        # Rounding x changes the residuals by about this much, and their terms round by no less.
        residual, terms = jnp.sqrt(2 * abs(point.loss)), vector.multiply(curvature.norms, point.x)
        error = problem.objective.eps * (vector.norm(terms) + residual)
        # In the sum, errors of either sign mostly cancel.
        share = residuals_of(problem, point.x).count ** -0.5
        return cls(error, error * (share * residual + error))


class _Kind(enum.IntEnum):
    START = 0  # to evaluate the origin, and no more
    STAY = 1  # to form the Jacobian there
    STEP = 2
    CORRECT = 3


class Search(NamedTuple):
    """The outcome. If no step was accepted, `place` is the origin."""

    place: Place
    base: Place  # of the next trial
    kind: jax.Array
    damping: jax.Array
    last: Step  # from the origin
    trials: jax.Array  # of that kind
    accepted: jax.Array
    met_non_finite: jax.Array
    num_grads: jax.Array
    num_products: jax.Array
    going: jax.Array

    @property
    def at_once(self) -> jax.Array:
        """Whether α stayed as it was."""
        return self.trials <= 1


def run(
    task: Task,
    origin: Place,
    damping: jax.Array,
    unmeasured: jax.Array,
    starts: jax.Array,
    active: jax.Array,
) -> Search:
    """Search from a place. One loop has all the trials, so the Jacobian is compiled once."""
    zero, none, no = jnp.zeros_like(damping), jnp.int32(0), jnp.array(False)
    kind = jnp.where(unmeasured, jnp.int32(_Kind.STAY), _Kind.STEP.value)
    kind = jnp.where(starts, _Kind.START.value, kind)
    last = Step(zero, zero, zero, zero, no, no, no)
    start = Search(origin, origin, kind, damping, last, none, no, no, none, none, active)
    return lanes.loop(lambda search: search.going, lambda search: _try(task, search), start)


def _try(task: Task, old: Search) -> Search:
    """Make one trial."""
    problem, (origin, known), (base, curvature) = task.problem, old.place, old.base
    starts, stays, steps, corrects = (old.going & (old.kind == kind.value) for kind in _Kind)
    model = curvature if task.model is None else task.model
    scales = jax.tree.map(lambda norm: 1 / jnp.where(norm > 0, norm, 1), task.norms(curvature))
    damping = old.damping + jnp.where(corrects, _CORRECTION * old.last.along, 0)
    exact = task.probing | corrects
    plan = proposal.plan(problem, model, base, scales, damping, exact, steps | corrects)
    end = plan.proposal._replace(x=lanes.select(steps | corrects, plan.proposal.x, base.x))

    rounding = _Rounding.at(problem, origin, known)
    origin = origin._replace(noise=jnp.where(starts, 0, rounding.of_value))
    trial, there, count = model.attempt(problem, origin, end)
    # J has shown the noise. Beyond that, a value that contradicts the slopes shows a wrong J.
    drop = origin.loss - trial.point.loss
    shown = trial.point.finite & (abs(drop) > problem.resolution(origin))
    trial = trial._replace(decrease=jnp.where(shown, drop, trial.decrease))
    seen, collapsed = _observe(
        problem, origin, known, plan, trial, there, scales, damping, rounding
    )
    last = lanes.select(steps, seen, old.last)
    last = last._replace(agreement=trial.decrease / last.predicted)

    trials = old.trials + steps.astype(jnp.int32)
    gains = (last.predicted > 0) & (last.agreement > _ACCEPT)
    far = _Rounding.at(problem, trial.point, there)
    blurred = (far.of_residuals > 2 * rounding.of_residuals) & (drop < _LEAP * far.of_value)
    trusted = (drop > problem.resolution(origin)) | (steps & (last.negligible | ~task.probing))
    near = vector.relative_size(vector.sub(trial.point.x, origin.x), origin.x) <= 1
    allowed = ~blurred & (~collapsed | (near & (trials > _WARY_TRIALS)))
    accepted = (steps | corrects) & gains & trusted & allowed
    hopeless = (last.negligible & (last.size <= POLISH)) | (
        last.quiet & (task.probing | (last.size <= 1))
    )
    going = stays | (old.going & ~starts & ~accepted & ~hopeless & (trials < _MAX_TRIALS))
    nearing = corrects & (drop < 0) & (-drop < _NEARING * (base.loss - origin.loss))
    to_correct = (
        going
        & (steps | nearing)
        & trial.point.finite
        & allowed
        & ~last.quiet
        & (last.predicted > 0)
    )
    to_correct &= task.model is None
    accepted, going, to_correct = lanes.once(accepted, going, to_correct)

    # Adding the curvature along the step about halves it, however small α was.
    boost = jnp.exp2((trials - 1).astype(damping.dtype))
    raised = old.damping + boost * jnp.fmax(last.along, old.damping)
    raised = jnp.where(blurred, jnp.maximum(raised, vector.eps(origin.x)), raised)
    place = Place(
        lanes.select(accepted | starts, trial.point, old.place.point),
        lanes.select(accepted | starts | stays, there, known),
    )
    return Search(
        place=place,
        base=lanes.select(to_correct, Place(trial.point, there), place),
        kind=jnp.where(to_correct, jnp.int32(_Kind.CORRECT), _Kind.STEP.value),
        damping=jnp.where(going & ~stays & ~to_correct, raised, old.damping),
        last=lanes.select(old.going, last, old.last),
        trials=trials,
        accepted=old.accepted | accepted,
        met_non_finite=old.met_non_finite | (old.going & ~trial.point.finite),
        num_grads=old.num_grads + old.going.astype(jnp.int32),
        num_products=old.num_products
        + jnp.where(old.going, jnp.int32(count + plan.num_products), 0),
        going=going,
    )


def _observe(
    problem: Problem,
    origin: Point,
    known: Any,
    plan: Plan,
    trial: Trial,
    there: Any,
    scales: Vector,
    damping: jax.Array,
    rounding: _Rounding,
) -> tuple[Step, jax.Array]:
    """Return what a trial from the origin shows, and whether a column of J has collapsed there."""
    step, accuracy = vector.sub(trial.point.x, origin.x), problem.accuracy
    residual, resolution = jnp.sqrt(2 * abs(origin.loss)), problem.resolution(origin)
    least = accuracy * _LEAST_SIZE * residual + _NOISE_MARGIN * rounding.of_residuals
    kept = _COLLAPSE * jnp.minimum(jnp.sqrt(abs(trial.point.loss / origin.loss)), 1)

    def measure(d: jax.Array, x: jax.Array, w: jax.Array, *norms: jax.Array) -> Any:
        excess = jnp.where(d == 0, 0, abs(d) / (accuracy * abs(x) + least * w))
        return excess, norms[1] < kept * norms[0]

    size, collapsed = vector.largest_of(measure, step, origin.x, scales, known.norms, there.norms)
    scaled, slight = vector.divide(step, scales), resolution + SLIGHT_GAIN * abs(origin.loss)
    squared = vector.dot(scaled, scaled)
    # α times the step is the part of the gradient that it leaves, such as that along a flat valley.
    flat = damping * jnp.sqrt(squared) <= _NOISE_MARGIN * problem.objective.eps * residual
    flat &= plan.predicted <= resolution - origin.noise + rounding.of_residuals**2
    return Step(
        size=size,
        predicted=plan.predicted,
        agreement=trial.decrease / plan.predicted,
        along=-trial.slope_before / squared,
        quiet=abs(plan.predicted) <= resolution,
        negligible=(size <= 1) & (plan.predicted <= slight) & plan.solved,
        at_rounding=(residual <= _NOISE_MARGIN * rounding.of_residuals) | (flat & plan.solved),
    ), collapsed
