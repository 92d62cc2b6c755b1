"""The check of a point by gradients alone, at a few negligible moves from it.

It passes if each entry of the gradient is no larger than what those moves change it by, so that x
is stationary for a problem that differs negligibly. If an entry fails by far, the changes give the
units in which to go on.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import block, lanes, vector
from jaxspec._linalg.packing import Packed
from jaxspec._linalg.vector import Vector
from jaxspec._methods import composite, tolerance
from jaxspec._methods.lbfgs.metric import Metric
from jaxspec._methods.lbfgs.search import Search
from jaxspec._problem.problem import Answer, Point, Problem

_COUNT = 6  # three random moves, each made whole and by half
_MARGIN = 4  # for so few
_RESCALE = 100  # an entry that fails by this factor shows that the units are wrong
_OVERREACH = 10  # as does a move of one near zero that changes F so much more than the others'
# At a kink, a whole and a half move differ on the curvature by the first share, and by a jump of
# the slope that is worth the second number of times F's noise.
_KINK, _JUMP = 0.25, 100


class Probes(NamedTuple):
    """The probes of one point. With constraints, its fields are a stored format."""

    turns: jax.Array  # that are left: one for each probe, and the last for the verdict
    change: Vector  # the largest change of each entry of the gradient
    whole: jax.Array  # the sum of sᵀy over the whole moves
    half: jax.Array


class Verdict(NamedTuple):
    """What they show."""

    passed: jax.Array
    stiffness: jax.Array  # the largest H_ii x_i²
    damping: jax.Array  # the α that goes with a new W, or zero if the units are right


def none(point: Point) -> Probes:
    """Return those of no point."""
    zero = jnp.zeros_like(point.loss)
    return Probes(jnp.int32(0), vector.zeros_like(point.x), zero, zero)


def after_turn(
    old: Probes, point: Point, found: Search, active: jax.Array, due: jax.Array
) -> Probes:
    """Take in the probe that a turn has found, if it made one. Begin anew if that is `due`."""
    adds, kept = active & (old.turns > 1) & found.point.finite, old.turns <= _COUNT
    bend, is_whole = jnp.where(adds, abs(found.after - found.before), 0), _is_whole(old.turns)

    def widen(change: jax.Array, near: jax.Array, own: jax.Array) -> jax.Array:
        return jnp.maximum(jnp.where(kept, change, 0), jnp.where(adds, abs(near - own), 0))

    return Probes(
        jnp.where(due, _COUNT + 1, jnp.maximum(old.turns - active.astype(jnp.int32), 0)),
        jax.tree.map(widen, old.change, found.point.gradient, point.gradient),
        jnp.where(kept, old.whole, 0) + jnp.where(is_whole, bend, 0),
        jnp.where(kept, old.half, 0) + jnp.where(is_whole, 0, bend),
    )


def _is_whole(turns: jax.Array) -> jax.Array:
    return turns & 1 == 1


def before_turn(
    problem: Problem, first: Answer, point: Point, metric: Metric, probes: Probes, active: jax.Array
) -> tuple[Verdict, Vector]:
    """Return the verdict and W in the last turn, and in the others the move to make."""
    given = Packed.of((first, point, metric._replace(curvature=None, memory=None), probes))

    def measure(_: Any) -> tuple[Verdict, Vector]:
        first, point, metric, probes = given.unpacked()
        # A coordinate near zero has the length over which it changes F by its share.
        span = tolerance.span(first, point) / vector.size(point.x)
        reach = jnp.sqrt(span) * jnp.sqrt(metric.scale / metric.damping)
        sizes = jax.tree.map(lambda x, w: abs(x) + jnp.fmin(reach * w, 1), point.x, metric.scales)
        slight, last = tolerance.slight(first, point) + point.noise, probes.turns == 1
        extremes, scales = _extremes(problem, point, sizes, probes, slight)
        worst, stiffness, steepest, added = extremes
        # In the wrong units that length is far too long, and the moves would excuse anything.
        worst = jnp.where(
            added > _OVERREACH * (stiffness + tolerance.span(first, point)), jnp.inf, worst
        )
        # Across a kink the gradient jumps, by as much over half a move as over the whole.
        jump = abs(probes.whole - 4 * probes.half)
        kinked = (jump > _KINK * probes.whole) & (point.grad_norm > tolerance.target(first))
        kinked &= jump > _JUMP * problem.accuracy * problem.resolution(point)
        passed = (worst <= _MARGIN) & ~kinked
        if problem.needs_dual:  # Where the term cancels every entry, no move need excuse any.
            bounds = vector.scale(problem.objective.eps**0.75, vector.absolute(point.gradient))
            passed |= vector.within(point.slope, bounds) & (point.grad_norm <= vector.norm(bounds))
        verdict = Verdict(
            last & passed,
            jnp.where(last, stiffness, 0),
            jnp.where(last & (worst > _RESCALE), steepest, 0),
        )
        return verdict, lanes.select(last, scales, _offset(problem, point, sizes, probes.turns))

    zero = jnp.zeros_like(point.loss)
    nothing = Verdict(jnp.array(False), zero, zero), vector.zeros_like(point.x)
    return lanes.when(active & (probes.turns > 0), measure, nothing)


def _offset(problem: Problem, point: Point, sizes: Vector, turns: jax.Array) -> Vector:
    """Return the move of a probe. Half of it is as feasible as the whole."""
    x = point.x
    move = vector.scale(problem.accuracy, vector.multiply(sizes, block.probe(x, turns >> 1)))
    if problem.separable is not None:
        move = vector.without(problem.separable.piece(x, point.gradient).touches(x), move)
    move = vector.sub(problem.project(vector.add(x, move)), x)
    return vector.scale(jnp.where(_is_whole(turns), 1, 0.5).astype(vector.dtype(x)), move)


def _extremes(
    problem: Problem,
    point: Point,
    sizes: Vector,
    probes: Probes,
    slight: jax.Array,
) -> tuple[tuple[jax.Array, ...], Vector]:
    """Return the largest of four measures over the entries, and then W.

    They are the excess of the slope, H_ii x_i², H_ii, and H_ii (size_i − |x_i|)².
    """
    energy = 2 * probes.whole / _COUNT
    accuracy, most = problem.accuracy, float(jnp.finfo(energy.dtype).max) ** 0.66

    def curvature(x: jax.Array, size: jax.Array, slope: jax.Array, change: jax.Array) -> jax.Array:
        # Where none shows, a step is as long as the coordinate.
        return jnp.maximum(
            jnp.where(size > 0, change / (accuracy * size), 0), abs(slope) / (1 + abs(x))
        )

    def measure(*entries: jax.Array) -> tuple[jax.Array, ...]:
        x, size, slope, change, gradient = entries
        # Under a prox, the slope is what is left of the gradient.
        ratio = abs(slope) / (change + accuracy * abs(gradient))
        # By Cauchy and Schwarz, the entry's own curvature is at least change² / energy.
        gain = jnp.where(change > accuracy * abs(gradient), ratio * ratio * energy, jnp.inf)
        excused = jnp.minimum(gain, abs(slope) * (1 + abs(x))) <= slight
        own = curvature(x, size, slope, change)
        return jnp.where(excused, 0, ratio), own * x * x, own, own * (size - abs(x)) ** 2

    def scale(*entries: jax.Array) -> jax.Array:
        own = curvature(*entries)
        return jnp.where(own > 0, jnp.sqrt(jnp.clip(extremes[2] / own, 1, most)), 1)

    entries = point.x, sizes, point.slope, probes.change
    extremes = vector.largest_of(measure, *entries, point.gradient)
    return extremes, composite.usable_scales(problem, jax.tree.map(scale, *entries))
