"""Whether a point is the answer, by tests that give the same result in any units.

A gradient norm cannot tell: it adds up entries in different units, and it is as small on a plateau
or in a narrow valley as at a minimum. So the steps go on until their model promises nothing more,
and then the model is measured afresh, by steps of the same loop:

- Where H is the whole Hessian, by a refresh. The point passes if that Newton step is negligible in
  every coordinate, or if several in a row gain nothing.
- Otherwise by probes. The point passes if each entry of the gradient is no larger than what a
  negligible move of x changes it by. If not, the probes give the units in which to go on.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import block, lanes, scaling, vector
from jaxspec._linalg.vector import Vector
from jaxspec._solvers.lbfgs import search, step, tolerance
from jaxspec._solvers.lbfgs.step import Iterate, Report, Request
from jaxspec._step import composite
from jaxspec._step.problem import Answer, Point, Problem

_SETTLED = 1e-10  # a gain below this share of both F and the run's whole gain is slight
_NOISY_POWER = (
    0.36  # a promise below eps to this power of those may be the noise of an inner solver
)
# The model is spent after so many slight promises in a row, or after so many hidden by rounding
# that do not halve. Without Newton's steps, the second grows with the length of the run.
_SLIGHT_STEPS, _IDLE_STEPS, _IDLE_SHARE = 4, 6, 10
# A Newton step within this factor of a negligible one will do, if it cuts the slope by as much.
_NEARLY = 100
_PROBES = 6  # three random moves, each made whole and by half
_MARGIN = 4  # for so few
_RESCALE = 100  # an entry of the gradient that fails by this factor shows that the units are wrong
_KINK = 0.25  # the share by which a whole and a half move may differ on the curvature
# In a spike, rounding x changes F by this share, as it does where a variance has collapsed.
_SPIKE = 1e-4
_SWAMPED = 1e-2  # noise of this share of F leaves nothing to believe


class _Probes(NamedTuple):
    left: jax.Array
    swing: Vector  # the largest change of each entry of the gradient
    whole: jax.Array  # the sum of sᵀy over the whole moves
    half: jax.Array


class Check(NamedTuple):
    """What the latest steps have shown."""

    slight_steps: jax.Array
    idle_steps: jax.Array
    least: jax.Array  # the promise before the idle steps
    level: jax.Array  # and F
    newton: jax.Array  # whether the next step is to be Newton's
    probes: _Probes | None  # unless that is proof enough
    valley: jax.Array  # whether the last refresh found a slope where rounding hid the curvature
    spike: jax.Array
    lost: jax.Array  # in that, or in noise
    passed: jax.Array

    @property
    def probing(self) -> jax.Array:
        """Whether the next turn is a probe, and no step."""
        return jnp.array(False) if self.probes is None else self.probes.left > 0


def begin(problem: Problem, iterate: Iterate, *, near: bool = False) -> Check:
    """Return the check before the first step, from a point that may be `near` the answer."""
    zero, none, no = jnp.zeros_like(iterate.point.loss), jnp.int32(0), jnp.array(False)
    whole = iterate.metric.is_full_rank
    # A product of the user's own may be an approximation, and the dual needs a large α.
    proves = whole and not callable(problem.objective.hvp) and not problem.needs_dual
    probes = None if proves else _Probes(none, vector.zeros_like(iterate.point.x), zero, zero)
    return Check(none, none, zero, zero, jnp.array(near and whole), probes, no, no, no, no)


def take_step(
    problem: Problem, first: Answer, old: Iterate, check: Check, active: jax.Array
) -> tuple[Iterate, Check]:
    """Take a step or make a probe, and judge the point."""
    # A refresh costs all lanes alike, so those that are ready wait for the rest.
    active &= ~(check.newton & lanes.any_lane(active & ~check.newton))
    probing, offset = active & check.probing, None
    if check.probes is not None:
        probes, still = check.probes, vector.zeros_like(old.point.x)
        offset = lanes.branch(
            probing,
            lambda: lanes.select(probing, _offset(problem, first, old, probes.left), still),
            lambda: still,
        )
    noisy = problem.objective.eps**_NOISY_POWER * _range(first, old.point)
    new, report = step.take(problem, old, active, Request(check.newton, probing, offset, noisy))
    judged = _after_step(problem, first, old.point, new, report, check)
    check = lanes.select(new.tally.count > old.tally.count, judged, check)
    if check.probes is not None:
        new, check = _after_probe(problem, first, new, report.found.point, check, probing)
    point, gain = new.point, first.loss - new.point.loss
    level = active & (point.grad_norm == 0) & point.finite
    # Such noise leaves nothing to believe, unless the run began within it.
    swamped = (point.noise > _SWAMPED * gain) & _has_travelled(first, point)
    spike = check.spike | (swamped & (point.grad_norm > first.grad_norm))
    lost = spike | swamped
    return new, check._replace(passed=(check.passed | level) & ~lost, lost=lost, spike=spike)


def _has_travelled(first: Answer, point: Point) -> jax.Array:
    return 2 * vector.relative_size(vector.sub(point.x, first.x), point.x) > 1


def _range(first: Answer, point: Point) -> jax.Array:
    """Return the scale of F, in a way that neither a far start nor a constant inflates."""
    return jnp.minimum(abs(point.loss), abs(first.loss - point.loss))


def _slight(first: Answer, point: Point) -> jax.Array:
    """Return the gain that no one would look for."""
    level = tolerance.vanishing_level(first, point)
    return _SETTLED * _range(first, point) + jnp.where(abs(point.loss) < level, level, 0)


def _after_step(
    problem: Problem, first: Answer, origin: Point, new: Iterate, report: Report, old: Check
) -> Check:
    point, found, accuracy = new.point, report.found, problem.accuracy
    promise, whole, slight = found.promise, new.metric.is_full_rank, _slight(first, point)
    negligible = slight + problem.resolution(point)
    no_gain = origin.loss - point.loss <= negligible
    quiet, on_target = no_gain & (promise <= negligible), point.grad_norm <= tolerance.target(first)
    # Short of its target, the gradient is followed until the step is negligible beside the run.
    bound = jnp.where(on_target, slight, min(accuracy**2, _SETTLED) * _range(first, point))
    is_slight = quiet & (promise <= bound)
    # Once the value has all but vanished, only another decade of it is progress.
    factor = jnp.where(tolerance.has_vanished(first, point), 10, 2).astype(promise.dtype)
    idle = quiet & (factor * promise >= old.least) & (old.level - point.loss <= negligible)
    counts = old.newton | (not whole)
    slight_steps = jnp.where(is_slight & counts, old.slight_steps + 1, 0)
    idle_steps = jnp.where(idle, old.idle_steps + 1, 0)
    patience = _IDLE_STEPS + (0 if whole else _IDLE_STEPS + new.tally.count // _IDLE_SHARE)
    if whole:  # A curved valley or a plateau may take dozens of long steps to cross.
        patience = jnp.where(found.length <= _NEARLY * accuracy, patience, 4 * patience)
    spent = (slight_steps >= _SLIGHT_STEPS) | (idle_steps >= patience)
    check = old._replace(
        slight_steps=slight_steps,
        idle_steps=idle_steps,
        least=jnp.where(idle, old.least, promise),
        level=jnp.where(idle, old.level, point.loss),
    )
    if report.seen is not None:
        exact = (
            report.refreshed & (old.newton | ~found.passed) & (on_target | report.seen.informative)
        )
        # The slope along such a valley is noisy, and may vanish once by chance.
        valley = jnp.where(report.refreshed, report.seen.valley > negligible, old.valley)
        exact &= ~(valley | old.valley)
        still = found.length <= accuracy
        landed = found.passed & (found.size == 1) & (_NEARLY * abs(found.after) <= -found.before)
        near = (found.length <= _NEARLY * accuracy) | (promise <= accuracy * bound)
        spent = (spent | (quiet & ~found.passed)) | (still & no_gain) | (near & landed)
        # Where noise has swallowed the promise of a long step, more would only lead into more noise.
        swallowed = quiet & problem.is_noisy(point) & (found.length > search.SHORT)
        spent |= swallowed
        spike = _is_spike(problem, first, point, report.seen.stiffness)
        check = check._replace(
            newton=still
            | is_slight
            | swallowed
            | (quiet & (old.newton | (idle_steps > 1)))
            | ~found.passed,
            valley=valley,
            spike=old.spike | (report.refreshed & spike),
        )
        check = check._replace(newton=check.newton & (new.tally.failures < 2))
        spent &= exact if check.probes is None else report.refreshed
    if check.probes is None:
        return check._replace(passed=spent)
    left = jnp.where(spent | (new.tally.failures == 1), _PROBES, 0).astype(jnp.int32)
    return check._replace(probes=check.probes._replace(left=left))


def _is_spike(problem: Problem, first: Answer, point: Point, stiffness: jax.Array) -> jax.Array:
    """Return whether F has fallen into a well that is narrower than the floats can follow."""
    eps, loss = problem.objective.eps, point.loss
    grain = eps * eps * stiffness
    # A sum of squares may vanish into its rounding error, but that is far below where it began.
    above_zero = _has_travelled(first, point) & (
        grain > _SPIKE * _range(first, point) + eps * abs(first.loss)
    )
    return above_zero | ((loss < -eps * abs(first.loss)) & (grain > _SPIKE * -loss))


def _sizes(problem: Problem, first: Answer, iterate: Iterate) -> Vector:
    """Return each coordinate's size. One near zero has the length over which it changes F."""
    metric, point = iterate.metric, iterate.point
    reach = jnp.sqrt(_range(first, point) / vector.size(point.x)) * jnp.sqrt(
        metric.scale / metric.damping
    )
    reach = jnp.where(jnp.isfinite(reach), reach, 0)
    return jax.tree.map(lambda x, w: abs(x) + jnp.minimum(reach * w, 1), point.x, metric.scales)


def _offset(problem: Problem, first: Answer, iterate: Iterate, left: jax.Array) -> Vector:
    """Return the move of a probe. Half of it is as feasible as the whole."""
    x, sizes = iterate.point.x, _sizes(problem, first, iterate)
    move = vector.scale(problem.accuracy, vector.multiply(sizes, block.probe(x, (left - 1) // 2)))
    if problem.separable is not None:
        move = vector.without(problem.separable.piece(x, iterate.point.gradient).touches(x), move)
    move = vector.sub(problem.project(vector.add(x, move)), x)
    return vector.scale(jnp.where(left % 2 == 0, 1, 0.5).astype(vector.dtype(x)), move)


def _after_probe(
    problem: Problem, first: Answer, iterate: Iterate, near: Point, old: Check, probing: jax.Array
) -> tuple[Iterate, Check]:
    """Take in a probe. After the last, pass the point or go on in better units."""
    point, metric = iterate.point, iterate.metric

    def take_in(carry: Any) -> Any:
        check, _, _, _ = carry
        left, swing, whole, half = check.probes
        change = jax.tree.map(
            lambda a, b: jnp.where(near.finite, a - b, 0), near.gradient, point.gradient
        )
        bend, is_whole, kept = (
            abs(vector.dot(vector.sub(near.x, point.x), change)),
            left % 2 == 0,
            left < _PROBES,
        )
        probes = _Probes(
            left - 1,
            jax.tree.map(lambda s, y: jnp.maximum(jnp.where(kept, s, 0), abs(y)), swing, change),
            jnp.where(kept, whole, 0) + jnp.where(is_whole, bend, 0),
            jnp.where(kept, half, 0) + jnp.where(is_whole, 0, bend),
        )
        passed, rescale, diagonal, spike = _verdict(problem, first, iterate, probes)
        done, none = left == 1, jnp.int32(0)
        check = check._replace(probes=probes, slight_steps=none, idle_steps=none)
        check = check._replace(spike=check.spike | (done & spike))
        check = check._replace(passed=done & passed)
        roots = jax.tree.map(jnp.sqrt, diagonal)
        scales = composite.usable_scales(problem, scaling.at_least_one(roots))
        return check, done & rescale & ~passed, scaling.least_positive(roots) ** -2, scales

    start = old, jnp.array(False), metric.damping, metric.scales
    check, rescale, damping, scales = lanes.when(probing, take_in, start)
    if metric.is_full_rank or not (problem.term is None or problem.term.takes_steps):
        return iterate, check
    return iterate._replace(
        tally=iterate.tally._replace(failures=jnp.where(rescale, 0, iterate.tally.failures)),
        metric=metric.restart(rescale, damping, scales),
        habits=iterate.habits and iterate.habits.with_scales(rescale, scales),
    ), check


def _verdict(
    problem: Problem, first: Answer, iterate: Iterate, probes: _Probes
) -> tuple[jax.Array, jax.Array, Vector, jax.Array]:
    """Return whether the point passes, whether to rescale, M's diagonal, and if it is a spike."""
    point, accuracy, sizes = iterate.point, problem.accuracy, _sizes(problem, first, iterate)
    energy, slight = 2 * probes.whole / _PROBES, _slight(first, point) + point.noise

    def excess(x: jax.Array, slope: jax.Array, gradient: jax.Array, swing: jax.Array) -> jax.Array:
        # Under a prox, the slope is what is left of the gradient.
        ratio = abs(slope) / (swing + accuracy * abs(gradient))
        # By Cauchy and Schwarz, the entry's own curvature is at least swing² / energy.
        gain = jnp.fmin(ratio * ratio * energy, jnp.inf)
        gain = jnp.where(swing > accuracy * abs(gradient), gain, jnp.inf)
        return jnp.where(jnp.minimum(gain, abs(slope) * (1 + abs(x))) <= slight, 0, ratio)

    def inverse(x: jax.Array, size: jax.Array, slope: jax.Array, swing: jax.Array) -> jax.Array:
        longest = jnp.where(slope == 0, jnp.inf, (1 + abs(x)) / abs(slope))
        entry = jnp.fmin(jnp.where(size > 0, accuracy * size / swing, jnp.inf), longest)
        return jnp.where(entry < jnp.inf, entry, 0)

    worst = vector.largest(jax.tree.map(excess, point.x, point.slope, point.gradient, probes.swing))
    # Across a kink the gradient jumps, by as much over half a move as over the whole.
    jump = abs(probes.whole - 4 * probes.half)
    kinked = (jump > _KINK * probes.whole) & (jump > _NEARLY * accuracy * problem.resolution(point))
    kinked &= point.grad_norm > tolerance.target(first)
    diagonal = jax.tree.map(inverse, point.x, sizes, point.slope, probes.swing)
    stiffness = vector.dot(vector.multiply(point.x, vector.divide(point.x, sizes)), probes.swing)
    spike = _is_spike(problem, first, point, stiffness / accuracy)
    return (worst <= _MARGIN) & ~kinked, worst > _RESCALE, diagonal, spike
