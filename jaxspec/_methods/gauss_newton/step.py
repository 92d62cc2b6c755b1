"""One step of the Levenberg-Marquardt method: x⁺ = x − (JᵀJ + α D²)⁻¹ ∇f, with D from J's columns.

α falls while the model foresees the gains, and rises until a step gains. Once the steps are
negligible or lead nowhere, the next is a probe: it has no damping, so that it is the distance left.
If that is negligible too, the point is `settled`, and needs no other check. The
quasi-Newton check could not serve as well, since it knows neither J nor the residuals' rounding.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import lanes, vector
from jaxspec._linalg.vector import Vector
from jaxspec._methods.gauss_newton import matrix_free, search
from jaxspec._methods.gauss_newton.formed import Formed
from jaxspec._methods.gauss_newton.matrix_free import MatrixFree
from jaxspec._methods.method import Tally
from jaxspec._problem.problem import Point, Problem

_FIRST_DAMPING = 1e-3  # beside the unit diagonal of the scaled JᵀJ
_MAX_SHRINK = 0.01  # of α after one step
# α stops falling at this share of the curvature along the step. Less would change nothing, but for
# letting rounding error carry a redundant parameter far away.
_SLIGHT_DAMPING = 1e-5
# D follows a column that shrinks by at most this factor a step. A parameter that has lost its
# effect is then not thrown far away at once.
_SCALE_DECAY = 0.7
# The run has nothing more to find after this many steps that F cannot tell from none, and that are
# not shorter than the one before by this factor.
_PATIENCE, _CONTRACTION = 3, 0.9
_VANISHED_STEPS = 10  # or after this many with residuals below the rounding of the first ones
_HELD, _FORESEEN = 0.1, 0.25  # α's share of the curvature along such a step, and the model's error


class Course(NamedTuple):
    """What the latest steps have shown. Its fields are a stored format."""

    size: jax.Array  # of the last one, as a multiple of a negligible step
    boldest: jax.Array  # the factor by which α may fall, which is mild after a refused trial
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

    @property
    def is_matrix_free(self) -> bool:
        return isinstance(self.curvature, MatrixFree)


def first(point: Point, curvature: Formed | MatrixFree) -> GaussNewtonState:
    """Return the state before the first step."""
    zero, none, no = jnp.zeros_like(point.loss), jnp.int32(0), jnp.array(False)
    course = Course(zero + jnp.inf, zero + _MAX_SHRINK, none, _floor(point), none, no, none)
    norms = vector.zeros_like(point.x)
    return GaussNewtonState(
        Tally.start(), point, zero + _FIRST_DAMPING, curvature, norms, course, no
    )


def _floor(first: Point) -> jax.Array:
    return vector.eps(first.x) ** 2 * jnp.minimum(1, abs(first.loss))


def take(problem: Problem, old: GaussNewtonState, active: jax.Array) -> GaussNewtonState:
    """Search for a step that gains, and see what that says of the point.

    A point with no gradient in its tally is only evaluated.
    """
    starts = old.tally.num_grads == 0
    curvature, course, model, num_hvps = old.curvature, old.course, None, jnp.int32(0)
    # Moving a state to another point counts a gradient, and leaves its Jacobian behind.
    unmeasured = course.measured != old.tally.num_grads
    if isinstance(curvature, MatrixFree):
        model, num_hvps = matrix_free.prepare(curvature, problem, old.point.x, active)
        curvature, unmeasured = model.kept, jnp.array(False)
    damping = jnp.where(course.probing, vector.eps(old.point.x) ** 2, old.damping)
    decay = jnp.where(course.probing, 0, _SCALE_DECAY).astype(damping.dtype)
    task = search.Task(problem, model, vector.scale(decay, old.norms), course.probing)
    found = search.run(
        task, search.Place(old.point, curvature), damping, unmeasured, starts, active
    )
    (point, curvature), last = found.place, found.last

    if isinstance(curvature, MatrixFree):
        curvature = curvature.after_step(found.num_products, last.agreement)
    lagging = last.size > _CONTRACTION * course.size
    # A step that α has kept too short for F to show is progress still, if the slopes bear it out.
    held_back = (found.damping > _HELD * last.along) & (abs(last.agreement - 1) < _FORESEEN)
    quiet = last.quiet & ~(held_back & (last.size > 1))
    idle = jnp.where(quiet, course.idle + lagging.astype(jnp.int32), 0)
    vanished = jnp.where(abs(point.loss) <= course.floor, course.vanished + 1, 0)
    stuck = ~found.accepted | (idle >= _PATIENCE)
    arrived = found.at_once & last.negligible & ((last.size <= search.POLISH) | lagging | stuck)
    settled = course.probing & (arrived | (stuck & last.at_rounding))
    settled |= vanished > _VANISHED_STEPS

    boldest = jnp.where(found.at_once, jnp.maximum(course.boldest / 2, _MAX_SHRINK), 1 / 2)
    shrink = jnp.maximum(1 - (2 * last.agreement - 1) ** 3, boldest)
    slight = jnp.minimum(found.damping, _SLIGHT_DAMPING * last.along)
    damping = jnp.where(quiet, found.damping, jnp.maximum(shrink * found.damping, slight))

    work = found.num_grads, num_hvps + found.num_products
    tally = old.tally.after_step(active, *work, ~(course.probing & stuck), found.met_non_finite)
    probing = stuck | (last.size <= 1)
    new = GaussNewtonState(
        tally=tally,
        point=point,
        damping=jnp.where(found.accepted, damping, old.damping),
        curvature=curvature,
        norms=task.norms(curvature),
        course=Course(last.size, boldest, idle, course.floor, vanished, probing, tally.num_grads),
        settled=settled,
    )
    begun = old._replace(
        tally=old.tally._replace(num_grads=tally.num_grads, num_hvps=tally.num_hvps),
        point=point,
        curvature=curvature,
        course=course._replace(floor=_floor(point), measured=tally.num_grads),
    )
    return lanes.select(active, lanes.select(starts, begun, new), old)
