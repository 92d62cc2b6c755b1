"""Whether a point is the answer, by tests that give the same result in any units.

A gradient norm cannot tell: it adds up entries in different units, and it is as small on a plateau
or in a narrow valley as at a minimum. The Newton step can. It is the distance that is left in each
coordinate, and it promises the value that is left. So a point passes if

- its Newton step is negligible in every coordinate (`judge`), or
- trying the step shows that nothing is left to gain but noise (`after_step`).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._driver import tolerance
from jaxspec._linalg import block, symmetric, vector
from jaxspec._linalg.block import Block
from jaxspec._linalg.symmetric.system import NOISE_MARGIN
from jaxspec._linalg.vector import Vector
from jaxspec._step import newton, survey
from jaxspec._step.newton import Newton
from jaxspec._step.problem import Point, Problem
from jaxspec._step.survey import Survey

# Once the gradient has met its target, an iterative solve goes on to this share of a negligible
# step. It then misses only directions that are this much softer than the rest.
_SOLVE_DEPTH = 1e-5
_SETTLED = 1e-10  # a gain below this share of both F and the run's whole gain is negligible
# How many steps in a row may gain next to nothing. A plateau may take dozens to cross, but an
# iterative step is too costly for that.
_PATIENCE_DENSE, _PATIENCE_ITERATIVE = 48, 12
_POOR = 1e-3  # a step that gains under this share of its promise has met a kink, noise or a bend
# A step within this factor of a negligible one ends the run if it cuts the slope by as much.
_NEARLY = 100
_TAIL = 0.2, 0.45  # on a tail like that of exp(−x) or x⁴, a step leaves about a third of the slope
# Values that contradict the gradient count as noise if the step is under this share of each
# parameter, or promises under eps to this power of F's range. Otherwise the gradient is wrong.
_SHORT_STEP, _SLIGHT_POWER = 0.01, 0.36
_JUMP = 100  # a change of slope that is worth this many times F's noise is a kink, and no rounding
# In a spike the gradient, or its error, is this many times the first one or the size of F, and the
# next float changes F by this share.
_SPIKE_SLOPE, _SPIKE_NOISE = 100, 1e-5
# Far from the start, noise of this share of F leaves nothing to believe. In a spike, the second.
_UNTRUE, _UNTRUE_IN_SPIKE = 1e-2, 1e-3
_WALL = 1000  # a jump of so many times F between neighbouring floats is a penalty, and no noise
_EXPLAINED = 1000  # the slope over so many roundings of x may explain such noise, and is no fault
_STEEPER = 10  # a slope of so many times the first one is no sign of a tail
_FLATTENED = 0.01  # a run that has run away must have lost all but this share of its first slope


class Goal(NamedTuple):
    """What a point is measured against."""

    first: Point
    tol: jax.Array  # the target for the gradient norm
    peaks: Vector  # the largest size that each coordinate has had
    max_steps: Any


class Verdict(NamedTuple):
    """What a point's Newton step shows, before it is tried."""

    promise: jax.Array
    length: jax.Array  # its largest move of a coordinate, as a share of 1 + the size of that
    accurate: jax.Array  # it is negligible
    nearly_accurate: jax.Array
    within_error: jax.Array  # it follows nothing but the gradient's rounding error
    short: jax.Array  # it is too short to change the noise, or to matter beside it
    smooth: jax.Array  # no kink lies within rounding of the point
    # F has fallen into a well narrower than the floats can follow, as a likelihood does when a
    # variance collapses.
    spike: jax.Array
    untrue: jax.Array  # rounding would excuse anything here, so the point cannot pass

    @classmethod
    def blank(cls, like: jax.Array) -> "Verdict":
        """Return one that shows nothing."""
        return cls(jnp.zeros_like(like), jnp.zeros_like(like), *[jnp.array(False)] * 7)


def patience(x: Vector) -> int:
    """Return how many steps in a row may gain next to nothing."""
    return _PATIENCE_DENSE if symmetric.forms_matrix(x) else _PATIENCE_ITERATIVE


def _sizes(problem: Problem, goal: Goal, x: Vector) -> Vector:
    """Return each coordinate's size. One that tends to zero is held to a share of its peak."""
    share = newton.accuracy(problem) ** 0.5
    return jax.tree.map(lambda x, peak: jnp.maximum(abs(x), share * peak), x, goal.peaks)


def _range(goal: Goal, point: Point) -> jax.Array:
    """Return the scale of F, in a way that neither a far start nor a constant inflates."""
    return jnp.minimum(abs(point.loss), abs(goal.first.loss - point.loss))


def _negligible_gain(problem: Problem, goal: Goal, point: Point) -> jax.Array:
    """Return the gain that F cannot show, or that no one would look for."""
    level = tolerance.vanishing_level(goal.first, point)
    vanishing = jnp.where(tolerance.has_vanished(goal.first, point), level, 0)
    return problem.resolution(point) + _SETTLED * _range(goal, point) + vanishing


def residual_bounds(
    problem: Problem, goal: Goal, point: Point, errors: Block, scales: Vector
) -> Vector:
    """Return what an iterative solve may leave of each entry of the gradient."""
    eps = problem.objective.eps
    depth = max(_SOLVE_DEPTH * newton.accuracy(problem), eps / 16)
    share = jnp.where(point.grad_norm <= goal.tol, depth, eps / 16).astype(point.loss.dtype)
    sizes = vector.divide(_sizes(problem, goal, point.x), scales)
    most, slope = vector.largest_of(lambda s, w, g: (s, abs(w * g)), sizes, scales, point.slope)

    def bound(size: jax.Array, error: jax.Array, w: jax.Array) -> jax.Array:
        # The terms that cancel in an entry show in its error, but noise must not overstate them.
        terms = jnp.maximum(size, jnp.minimum(w * error / (2 * eps), most))
        # Over a unit of √|F| an entry changes F by its own size, and has terms to match.
        terms += jnp.minimum(abs(point.loss) ** 0.5, survey.MAX_ENLARGEMENT * terms)
        # Far from the minimum, a bound that goes by the size of x may be out of reach.
        return share * terms + eps * slope

    return vector.divide(jax.tree.map(bound, sizes, block.mean_size(errors), scales), scales)


class _Extremes(NamedTuple):
    """The largest over the coordinates. For a flag, that is whether it is set for any."""

    excess: jax.Array  # of the step over a negligible one, as a factor
    noisy: jax.Array  # the error of the slope alone would make a step that is not short
    length: jax.Array
    long: jax.Array
    jumps: jax.Array
    error: jax.Array  # of the slope
    sensitivity: jax.Array  # what the slope and its error would make of doubling the coordinate
    travelled: jax.Array  # it is far from its start


def _extremes(
    problem: Problem, goal: Goal, point: Point, errors: Block, found: Newton
) -> _Extremes:
    accuracy, eps = newton.accuracy(problem), problem.objective.eps
    resolution, root = problem.resolution(point), abs(point.loss) ** 0.5

    def measure(*entries: jax.Array) -> tuple[jax.Array, ...]:
        step, x, start, size, peak, w, slope, error = entries
        # At unit curvature, an error of the slope is one of the step.
        allowed = accuracy * size + NOISE_MARGIN * w * (w * error)
        extent = jnp.maximum(abs(x), peak)
        beyond_rounding = w * error > eps**0.5 * (extent / w + root)
        each = _Extremes(
            excess=jnp.where(step == 0, 0, abs(step) / allowed),
            noisy=w * (w * error) > _SHORT_STEP * extent,
            length=abs(step) / (1 + abs(x)),
            long=~(abs(step) <= _SHORT_STEP * extent),
            jumps=beyond_rounding & (error * abs(x) > _JUMP * resolution),
            error=error,
            sensitivity=(abs(slope) + error) * abs(x),
            travelled=2 * abs(x - start) > 1 + abs(x),
        )
        return tuple(each)

    places = point.x, goal.first.x, _sizes(problem, goal, point.x), goal.peaks
    slopes = found.scales, point.slope, block.mean_size(errors)
    return _Extremes(*vector.largest_of(measure, found.step, *places, *slopes))


def _is_spike(first: Point, point: Point, most: _Extremes) -> jax.Array:
    value, noise = point.loss, point.noise
    steep = jnp.maximum(most.error, point.grad_norm) > _SPIKE_SLOPE * first.grad_norm
    sensitive = most.sensitivity > abs(first.loss)
    steep |= sensitive & (most.sensitivity > _SPIKE_SLOPE * abs(value))
    # A sum of squares may vanish into its rounding error.
    above_zero = (value > noise) & steep & (noise > _SPIKE_NOISE * (value + abs(first.loss)))
    # Below zero the value is its own measure, however far the start was. Terms that cancel to zero
    # may also leave it there, but neither so far nor with such a slope.
    negative = value < -100 * jnp.finfo(value.dtype).eps * abs(first.loss)
    below_zero = negative & steep & sensitive & (noise > _SPIKE_NOISE * -value)
    return (above_zero | below_zero) & most.travelled & (value < first.loss)


def _is_untrue(
    problem: Problem, first: Point, point: Point, most: _Extremes, accurate: jax.Array
) -> jax.Array:
    value, noise, size = point.loss, point.noise, abs(point.loss) + abs(first.loss)
    swamped = most.travelled & (noise > _UNTRUE * size)
    at_wall = ~accurate & (noise > _WALL * size)
    explained = noise <= _EXPLAINED * problem.objective.eps * most.sensitivity
    steep = point.grad_norm > _FLATTENED * first.grad_norm
    in_trough = steep & tolerance.has_run_away(first, point.x, value)
    return ((swamped | at_wall) & ~explained) | in_trough


def judge(problem: Problem, goal: Goal, point: Point, errors: Block, found: Newton) -> Verdict:
    """Return what a Newton step shows."""
    first, most = goal.first, _extremes(problem, goal, point, errors, found)
    # A parameter far from zero may take a step that is short beside it, and yet gain much.
    slight = newton.accuracy(problem) * abs(first.loss - point.loss)
    allowed = _negligible_gain(problem, goal, point) + jnp.where(
        point.grad_norm <= goal.tol, slight, 0
    )
    sound = found.solved & ~most.jumps & (found.promise <= allowed)
    accurate = (sound & (most.excess <= 1)) | (point.grad_norm == 0)
    spike = _is_spike(first, point, most)
    # In a spike the params may be right to many digits, and the value to none.
    unknown = jnp.maximum(found.promise, jnp.where(point.loss < 0, point.noise, 0))
    resolved = accurate & ~most.noisy & (unknown <= _UNTRUE_IN_SPIKE * abs(point.loss))
    return Verdict(
        promise=found.promise,
        length=most.length,
        accurate=accurate,
        nearly_accurate=sound & (most.excess <= _NEARLY),
        within_error=found.within_error,
        short=~most.long,
        smooth=~most.jumps,
        spike=spike,
        untrue=(spike & ~resolved) | _is_untrue(problem, first, point, most, accurate),
    )


class Outcome(NamedTuple):
    """What trying a Newton step has shown."""

    trusted: jax.Array  # it did not lead into more noise than it gained
    notable: jax.Array  # F has fallen by enough to renew the patience
    quiet: jax.Array  # the promise and the gain were both negligible
    on_tail: jax.Array  # it left about a third of the slope
    settled: jax.Array  # no later step could show more


def after_step(
    problem: Problem,
    goal: Goal,
    seen: Verdict,
    old: Point,
    size: jax.Array,
    tried: Survey,
    level: jax.Array,
) -> Outcome:
    """Judge a search from `old` whose first trial had this size. `level` is the last notable F."""
    first, new, promise = goal.first, tried.point, seen.promise
    gain, negligible = old.loss - new.loss, _negligible_gain(problem, goal, old)
    noise, whole = problem.resolution(new), tried.size == 1
    noisier = tolerance.terms_cancel(problem, first, new) & (noise > gain + problem.resolution(old))
    trusted = ~noisier | seen.short | (tried.size == 0)
    # Gains that F cannot show one by one may add up to one that it can.
    notable = level - new.loss > negligible + _POOR * promise
    quiet = seen.smooth & (promise <= negligible) & (gain <= negligible)
    landed = seen.nearly_accurate & whole & (abs(tried.slope_left) <= 1 / _NEARLY)

    # A minimum that is flatter than a parabola, or lies at infinity, offers ever less without end.
    on_tail = whole & (tried.slope_left > _TAIL[0]) & (tried.slope_left < _TAIL[1])
    tail = on_tail & quiet & (promise <= _SETTLED * _range(goal, old)) & (new.grad_norm <= goal.tol)
    # Where terms cancel more and more along it, it ends where their noise swallows the promise.
    slight = promise <= problem.objective.eps**_SLIGHT_POWER * _range(goal, old)
    swallowed = ~seen.short & (tolerance.terms_cancel(problem, first, old) | (slight & ~trusted))
    swallowed &= old.grad_norm <= _STEEPER * first.grad_norm
    swallowed &= (~trusted | (gain <= noise)) & (
        promise * size <= NOISE_MARGIN * jnp.maximum(noise, tried.mismatch)
    )

    # An objective may be noisy on a larger scale than rounding, as an adaptive solver makes it. Its
    # values then contradict its slopes by as much as those promise, and no size of step gains.
    noisy = ~whole & (gain <= negligible + _POOR * promise) & (tried.mismatch > 0)
    noisy &= promise <= NOISE_MARGIN * tried.mismatch
    noisy &= seen.short | slight
    noisy &= tried.mismatch <= abs(old.loss) + _POOR * (first.loss - old.loss)  # It is no wall.
    settled = (quiet & seen.within_error) | landed | tail | swallowed | noisy
    return Outcome(trusted, notable, quiet, on_tail, settled)
