"""One step of the Levenberg-Marquardt method: x⁺ = x − (JᵀJ + α D²)⁻¹ ∇f, with D from J's columns.

α falls while the model foresees the gains, and rises until a step gains. Once the steps are
negligible or lead nowhere, the next is a probe: it has no damping, so that it is the distance left.
If that is negligible too, the point is `settled`, and needs no other check.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import lanes, vector
from jaxspec._linalg.vector import Vector
from jaxspec._solvers.gauss_newton import matrix_free, proposal
from jaxspec._solvers.gauss_newton.formed import Formed
from jaxspec._solvers.gauss_newton.matrix_free import MatrixFree
from jaxspec._solvers.gauss_newton.model import Model
from jaxspec._solvers.method import Tally
from jaxspec._step import newton
from jaxspec._step.problem import Point, Problem, Proposal

_FIRST_DAMPING = 1e-3  # beside the unit diagonal of the scaled JᵀJ
_MAX_SHRINK = 0.01  # of α after one step
# α stops falling at this share of the curvature along the step. Less would change nothing, but for
# letting rounding error carry a redundant parameter far away.
_SLIGHT_DAMPING = 1e-5
_ACCEPT = 1e-4  # the least gain, as a share of the promise
_MAX_TRIALS = 40  # in which α can cross all the floats
# D follows a column that shrinks by at most this factor a step. A parameter that has lost its
# effect is then not thrown far away at once.
_SCALE_DECAY = 0.7
_COLLAPSE = 1e-4  # nor is a step taken that shrinks a column by more than this
# While the steps still gain, they go on to this share of a negligible one, for about ten digits.
_POLISH = 0.01
_LEAST_SIZE = 0.01  # a parameter near zero counts as large enough to change r by this share
_NOISE_MARGIN = 4
_SLIGHT_GAIN = 1e-10  # of F
# The run has nothing more to find after this many steps that F cannot tell from none, and that are
# not shorter than the one before by this factor.
_PATIENCE, _CONTRACTION = 3, 0.9
_VANISHED_STEPS = 10  # or after this many with residuals below the rounding of the first ones


class Course(NamedTuple):
    """What the latest steps have shown. Its fields are a stored format."""

    size: jax.Array  # of the last one, as a multiple of a negligible step
    idle: jax.Array  # steps without progress
    floor: jax.Array  # the value below which F has vanished
    vanished: jax.Array  # steps in a row below it
    probing: jax.Array  # whether the next is a probe
    measured: jax.Array  # the count of gradients when the curvature was last that of the point


class GaussNewtonState(NamedTuple):
    """The state of `gauss_newton`. Its fields are a stored format."""

    tally: Tally
    point: Point
    damping: jax.Array  # α
    curvature: Formed | MatrixFree
    norms: Vector  # D
    course: Course
    settled: jax.Array


def first(point: Point, curvature: Formed | MatrixFree) -> GaussNewtonState:
    """Return the state before the first step."""
    zero, none, no = jnp.zeros_like(point.loss), jnp.int32(0), jnp.array(False)
    floor = vector.eps(point.x) ** 2 * jnp.minimum(1, abs(point.loss))
    course = Course(zero + jnp.inf, none, floor, none, no, none)
    norms = vector.zeros_like(point.x)
    return GaussNewtonState(Tally.start(), point, zero + _FIRST_DAMPING, curvature, norms, course, no)


class _Search(NamedTuple):
    """The trials of one step."""

    point: Point
    curvature: Any
    damping: jax.Array
    boost: jax.Array  # by how much the next rejection shortens the step
    measuring: jax.Array  # the next trial is the point itself, whose Jacobian is not known
    trials: jax.Array
    num_grads: jax.Array
    num_hvps: jax.Array
    size: jax.Array
    agreement: jax.Array  # the gain, as a share of the promise
    quiet: jax.Array  # F could not show the promise
    at_rounding: jax.Array  # the residuals are nothing else
    negligible: jax.Array  # the first trial was
    accepted: jax.Array
    met_non_finite: jax.Array
    going: jax.Array


def _norms(state: GaussNewtonState, curvature: Any) -> Vector:
    """Return D. A probe forgets the past, so that nothing damps it."""
    decay = jnp.where(state.course.probing, 0, _SCALE_DECAY).astype(state.damping.dtype)
    return jax.tree.map(lambda new, old: jnp.maximum(new, decay * old), curvature.norms, state.norms)


def take(problem: Problem, old: GaussNewtonState, active: jax.Array) -> GaussNewtonState:
    """Raise α until a step gains, and see what that says of the point."""
    curvature, course, model = old.curvature, old.course, None
    zero, none, no = jnp.zeros_like(old.damping), jnp.int32(0), jnp.array(False)
    # Moving a state to another point counts a gradient, and leaves its Jacobian behind.
    measuring, num_hvps = course.measured != old.tally.num_grads, none
    if isinstance(curvature, MatrixFree):
        model, num_hvps = matrix_free.prepare(curvature, problem, old.point.x, active)
        curvature, measuring = model.kept, no
    damping = jnp.where(course.probing, vector.eps(old.point.x) ** 2, old.damping)
    start = _Search(
        *(old.point, curvature, damping, zero + 1, measuring, none, none, num_hvps),
        *(zero, zero, no, no, no, no, no, active),
    )
    end = lanes.loop(
        lambda search: search.going,
        lambda search: _try(problem, old, search.curvature if model is None else model, search),
        start,
    )

    curvature = end.curvature
    if isinstance(curvature, MatrixFree):
        curvature = curvature.after_step(end.num_hvps - num_hvps, end.agreement)
    lagging = end.size > _CONTRACTION * course.size
    idle = jnp.where(end.quiet, course.idle + lagging.astype(jnp.int32), 0)
    vanished = jnp.where(abs(end.point.loss) <= course.floor, course.vanished + 1, 0)
    stuck = ~end.accepted | (idle >= _PATIENCE)
    settled = course.probing & end.negligible & ((end.size <= _POLISH) | lagging | stuck)
    settled |= course.probing & stuck & end.at_rounding
    settled |= vanished > _VANISHED_STEPS
    succeeded = ~(course.probing & stuck)
    tally = old.tally.after_step(active, end.num_grads, end.num_hvps, succeeded, end.met_non_finite)
    probing = stuck | (end.size <= 1)
    new = GaussNewtonState(
        tally=tally,
        point=end.point,
        damping=jnp.where(end.accepted, end.damping, old.damping),
        curvature=curvature,
        norms=_norms(old, curvature),
        course=Course(end.size, idle, course.floor, vanished, probing, tally.num_grads),
        settled=settled,
    )
    return lanes.select(active, new, old)


def _try(problem: Problem, state: GaussNewtonState, model: Model, old: _Search) -> _Search:
    """Make one trial."""
    origin, probing, going = state.point, state.course.probing, old.going
    x, eps, trying = origin.x, problem.objective.eps, going & ~old.measuring
    norms = _norms(state, old.curvature)
    scales = jax.tree.map(lambda norm: 1 / jnp.where(norm > 0, norm, 1), norms)
    plan = proposal.plan(problem, model, origin, scales, old.damping, probing, trying)
    proposed = lanes.select(trying, plan.proposal.x, x)

    # Rounding x changes the residuals by about this much, and their terms round by no less.
    residual = jnp.sqrt(2 * abs(origin.loss))
    rounding = eps * (vector.norm(vector.multiply(old.curvature.norms, x)) + residual)
    origin = origin._replace(noise=rounding * (residual + rounding))
    resolution = problem.resolution(origin)
    trial, curvature, count = model.attempt(problem, origin, plan.proposal._replace(x=proposed))

    step, accuracy = vector.sub(proposed, x), newton.accuracy(problem)
    least = accuracy * _LEAST_SIZE * residual + _NOISE_MARGIN * rounding

    def measure(d: jax.Array, x: jax.Array, w: jax.Array, *norms: jax.Array) -> Any:
        excess = jnp.where(d == 0, 0, abs(d) / (accuracy * abs(x) + least * w))
        return excess, ~(norms[1] >= _COLLAPSE * norms[0])

    columns = old.curvature.norms, curvature.norms
    size, collapsed = vector.largest_of(measure, step, x, scales, *columns)
    scaled = vector.divide(step, scales)
    along = -trial.slope_before / vector.dot(scaled, scaled)  # the curvature, α included

    quiet = abs(plan.promise) <= resolution
    negligible = (size <= 1) & (plan.promise <= resolution + _SLIGHT_GAIN * abs(origin.loss))
    agreement = trial.decrease / plan.promise
    gains = (plan.promise > 0) & (agreement > _ACCEPT) & (trial.decrease > 0)
    # Without damping, the step along a direction that is flat follows only rounding error.
    drifts = probing & ~negligible & (origin.loss - trial.point.loss <= resolution)
    accepted = trying & gains & ~drifts & ~(collapsed & (old.trials < 3))
    hopeless = (negligible & (size <= _POLISH)) | (quiet & (probing | (size <= 1)))
    again = going & ~accepted & (old.measuring | ~hopeless) & (old.trials < _MAX_TRIALS)
    accepted, keeps, again = lanes.once(accepted, accepted | (going & old.measuring), again)

    shrink = jnp.maximum(1 - (2 * agreement - 1) ** 3, _MAX_SHRINK)
    lowered = jnp.maximum(shrink * old.damping, jnp.minimum(old.damping, _SLIGHT_DAMPING * along))
    # Adding the curvature along the step about halves it, however small α was.
    raised = old.damping + old.boost * jnp.where(along > old.damping, along, old.damping)
    new = old._replace(
        damping=jnp.where(accepted, jnp.where(quiet, old.damping, lowered), raised),
        boost=2 * old.boost,
        trials=old.trials + 1,
        size=size,
        agreement=agreement,
        quiet=quiet,
        at_rounding=residual <= _NOISE_MARGIN * rounding,
        negligible=old.negligible | ((old.trials == 0) & negligible & plan.solved),
        accepted=accepted,
        met_non_finite=old.met_non_finite | ~trial.point.finite,
    )
    return lanes.select(trying, new, old)._replace(
        point=lanes.select(accepted, trial.point, old.point),
        curvature=lanes.select(keeps, curvature, old.curvature),
        measuring=jnp.array(False),
        num_grads=old.num_grads + going.astype(jnp.int32),
        num_hvps=old.num_hvps + jnp.where(going, jnp.int32(count + plan.num_products), 0),
        going=again,
    )
